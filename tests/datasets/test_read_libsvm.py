import bz2
import gzip
import lzma
import os
import shutil
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_slip.datasets import load_mushrooms, read_libsvm

pytest.importorskip("libsvm")

TEXT = "+1 1:0.5 3:-2\n-1 2:4\n"
EXPECTED = ([[0.5, 0, -2], [0, 4, 0]], [1, 0])
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture
def read(tmp_path):
    """Write the content to rows.txt, and read it back as lists."""

    def write_and_read(content, **options):
        path = tmp_path / "rows.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        features, labels = read_libsvm(path, **options)
        return features.tolist(), labels.tolist()

    return write_and_read


class TestFiles:
    def test_both_tensors_land_on_the_default_device(self, tmp_path):
        (tmp_path / "rows").write_text(TEXT)
        with torch.device("meta"):
            tensors = [*read_libsvm(tmp_path / "rows"), *load_mushrooms()]
        assert all(tensor.is_meta for tensor in tensors)
        assert [tuple(tensor.shape) for tensor in tensors] == [(2, 3), (2,), (8124, 112), (8124,)]

    def test_tensors_suit_cross_entropy(self, tmp_path):
        (tmp_path / "rows").write_text(TEXT)
        features, labels = read_libsvm(str(tmp_path / "rows"))
        assert (features.dtype, labels.dtype) == (torch.float32, torch.int64)
        assert torch.nn.functional.cross_entropy(features, labels).isfinite()

    @pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
    @pytest.mark.parametrize("mark", ["", "\ufeff"])
    @pytest.mark.parametrize(
        "encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
    )
    def test_compression_and_encoding_come_from_the_content(self, read, compress, mark, encoding):
        assert read(compress((mark + TEXT).encode(encoding))) == EXPECTED

    @pytest.mark.parametrize(
        "content",
        [
            TEXT.replace("\n", "\r\n"),
            TEXT.replace("\n", "\r"),
            TEXT.replace("\n", "\r\r\n"),
            TEXT.replace(" ", "\t"),
            TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
            TEXT.replace("-", "\N{MINUS SIGN}"),
            TEXT.replace(":", ": "),
            TEXT.rstrip(),
            TEXT + "\x1a",
            "\ufeff+1 1:0.5 3:-2\n\ufeff-1 2:4\n",
            "\n# title\n  +1 1:0.5 3:-2 # 9:9\n \t\n-1 2:4#note\n\n",
            "+1 qid:7 1:0.5 3:-2\n-1 qid:8 2:4\n",
            "1.0 3:-2e0 1:.5\n-1.0 02:+4.\n",
            ("# données\n" + TEXT).encode("cp1252"),
        ],
    )
    def test_other_spellings_of_the_same_rows(self, read, content):
        assert read(content) == EXPECTED

    @pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
    def test_pipe(self):
        source, sink = os.pipe()
        with open(source, "rb"):
            with open(sink, "wb") as writer:
                writer.write(gzip.compress(TEXT.encode()))
            assert read_libsvm(f"/dev/fd/{source}")[0].tolist() == EXPECTED[0]

    @pytest.mark.parametrize("compress", COMPRESSORS)
    @pytest.mark.parametrize(
        "damage",
        [lambda b: b[:8], lambda b: b[:-4], lambda b: b[:20] + b"\xff" * 8 + b[28:]],
        ids=["header only", "end missing", "overwritten"],
    )
    def test_damaged_archive(self, read, compress, damage):
        with pytest.raises(ValueError, match=r"rows\.txt, line \d+: .*cut short or damaged"):
            read(damage(compress(TEXT.encode() * 50)))

    @pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
    def test_archive_of_files(self, tmp_path, kind):
        (tmp_path / "rows").write_text(TEXT)
        archive = shutil.make_archive(str(tmp_path / "packed"), kind, tmp_path, "rows")
        with pytest.raises(ValueError, match="archive.*Unpack it"):
            read_libsvm(archive)

    @pytest.mark.parametrize(
        "content", ["", "\ufeff", "\n# nothing\n", gzip.compress(b"", mtime=0)]
    )
    def test_no_rows(self, read, content):
        with pytest.raises(ValueError, match=r"rows\.txt: found no samples"):
            read(content)

    def test_missing_file(self, tmp_path):
        with pytest.raises(FileNotFoundError, match="absent"):
            read_libsvm(tmp_path / "absent")


class TestColumns:
    @pytest.mark.parametrize(("value", "first"), [("3", 3), ("0", 0)])
    def test_a_late_index_zero_applies_to_earlier_rows(self, read, value, first):
        assert read(f"0 1:5\n1 0:{value}\n")[0] == [[0, 5], [first, 0]]

    def test_options_line_a_test_file_up_with_its_training_file(self, read):
        assert read("0 1:5\n", zero_based=True, n_features=3)[0] == [[0, 5, 0]]
        assert read("0 1:5\n", zero_based=False, n_features=3)[0] == [[5, 0, 0]]

    def test_rows_without_features_are_zero(self, read):
        assert read("0\n1 2:1\n0 qid:1\n")[0] == [[0, 0], [0, 1], [0, 0]]

    def test_labels_alone_need_a_width(self, read):
        assert read("0\n1\n", n_features=2)[0] == [[0, 0], [0, 0]]
        with pytest.raises(ValueError, match="no index:value pair"):
            read("0\n1\n")

    def test_index_zero_in_a_one_based_file(self, read):
        with pytest.raises(ValueError, match="line 2: found index 0.*zero_based=True"):
            read("0 1:1\n1 0:1\n", zero_based=False)

    @pytest.mark.parametrize("text", ["0 3:1\n", "0 2:1\n1 0:1\n"])
    def test_index_beyond_n_features(self, read, text):
        with pytest.raises(ValueError, match=r"line 1: index \d does not fit.*n_features=3 or"):
            read(text, n_features=2)

    def test_max_bytes_is_the_size_of_the_matrix(self, read):
        assert read(TEXT, max_bytes=24) == EXPECTED
        with pytest.raises(ValueError, match="line 1: index 3 .* 2 x 3, or 24 bytes"):
            read(TEXT, max_bytes=23)

    def test_a_refusal_gives_the_size_of_the_whole_file(self, read):
        text = "0 3:1\n" * 9 + "1 5:1\n"
        with pytest.raises(ValueError, match="line 10: index 5 .* 10 x 5, .*max_bytes=200"):
            read(text, max_bytes=20)
        with pytest.raises(ValueError, match="n_features=5 or more"):
            read(text, n_features=2)
        assert read(text, max_bytes=200, n_features=5)[0][-1] == [0, 0, 0, 0, 1]

    def test_range_follows_the_dtype(self, read):
        assert read("0 1:1e39\n", dtype=torch.float64)[0] == [[1e39]]
        assert read("0 1:3.4028235e38\n")[0] == [[torch.finfo(torch.float32).max]]


class TestLabels:
    @pytest.mark.parametrize(
        ("written", "classes", "expected"),
        [
            ("1 0", None, [1, 0]),
            ("+1 -1", None, [1, 0]),
            ("2 1", None, [1, 0]),
            ("10 -3 2 2.0", None, [2, 0, 1, 1]),
            ("0 0", None, [0, 0]),
            ("-1", None, [0]),
            ("+1", None, [1]),
            ("2", None, [1]),
            ("1", (0, 1), [1]),
            ("1", (1, 2), [0]),
            ("3 1", range(1, 4), [2, 0]),
            ("1 2", torch.tensor([2, 1]), [1, 0]),
            ("0.5 1.5", (0.5, 1.5), [0, 1]),
        ],
    )
    def test_class_numbers(self, read, written, classes, expected):
        text = "".join(f"{label} 1:1\n" for label in written.split())
        assert read(text, classes=classes)[1] == expected

    @pytest.mark.parametrize("label", [1, 7])
    def test_an_ambiguous_lone_class_is_not_guessed(self, read, label):
        with pytest.raises(ValueError, match=f"every sample has the label {label}.*classes="):
            read(f"{label} 1:1\n")

    def test_integer_targets_get_a_warning_that_many_true_classes_do_not(self, read):
        targets = [round(150 + 70 * x) for x in torch.linspace(-1.5, 1.5, 442).pow(3).tolist()]
        text = "".join(f"{target} 1:1\n" for target in targets)
        with pytest.warns(UserWarning, match="442 samples .* regression targets") as caught:
            read(text)
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            read(text, classes=sorted(set(targets)))
            assert max(read("".join(f"{i % 100} 1:1\n" for i in range(500)))[1]) == 99

    def test_label_outside_classes(self, read):
        with pytest.raises(ValueError, match="line 2: the label -1 is not in classes"):
            read(TEXT, classes=(0, 1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:1 3:1 2:5", "index 2 is repeated, in '2:1' and '2:5'"),
        ("1 2:1 02:1", "index 2 is repeated"),
        ("1 2:nan", "value in '2:nan' must be a finite number"),
        ("1 2:-inf", "value in '2:-inf'"),
        ("1 2:1e999", "value in '2:1e999'"),
        ("1 1:1 2:-1e39", "-1e+39 at index 2 overflows torch.float32"),
        ("1 2:1_0", "value in '2:1_0'"),
        ("1 2:0,5", "Write decimals with a point"),
        ("1 2: 3:1", "value in '2:'"),
        ("1 qid: 3:1", "index in 'qid:'"),
        ("1 qid:1,3:1", "found 'qid:1,3:1'"),
        ("1 -2:1", "index in '-2:1' must be a non-negative integer"),
        ("1 2.5:1", "index in '2.5:1'"),
        ("1 2", "found '2' where an index:value pair"),
        ("1 2:3:4", "found '2:3:4'"),
        ("1 4000000000:1", "index 4000000000 makes the dense matrix 3 x 4000000000"),
        (f"1 {10**30}:1", "max_bytes"),
        ("2:1 3:1", "found '2:1' where the label"),
        ("nan 2:1", "found 'nan' where the label"),
        ("1,2 2:1", "found '1,2' where the label"),
        ("0.25 2:1", "label 0.25 is not an integer"),
        ("x" * 500, "x" * 40 + "...'"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_line_is_named(read, line, message):
    with pytest.raises(ValueError, match=r"rows\.txt, line 4: ") as caught:
        read(f"# title\n\n0 1:1\n{line}\n0 1:1\n")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_features", 0),
        ("n_features", 2.5),
        ("n_features", True),
        ("zero_based", "no"),
        ("classes", ()),
        ("classes", 2),
        ("classes", "12"),
        ("classes", (1, 1.0)),
        ("classes", (1, float("nan"))),
        ("dtype", torch.int64),
        ("max_bytes", 0),
    ],
)
def test_a_bad_option_is_named(read, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        read(TEXT, **{name: value})


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    rows=st.lists(
        st.dictionaries(
            st.integers(0, 5), st.floats(width=32, allow_nan=False, allow_infinity=False)
        ),
        min_size=1,
        max_size=6,
    ),
    first=st.sampled_from([0, 1]),
)
def test_written_rows_come_back_exactly(tmp_path_factory, rows, first):
    path = tmp_path_factory.mktemp("round_trip") / "rows"
    lines = (" ".join(["0", *(f"{i + first}:{x!r}" for i, x in row.items())]) for row in rows)
    path.write_text("\n".join(lines))
    features, _ = read_libsvm(path, n_features=6, zero_based=first == 0)
    assert features.tolist() == [[row.get(i, 0) for i in range(6)] for row in rows]
