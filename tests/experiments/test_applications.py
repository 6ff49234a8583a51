import json
import math
import random
import shutil
from pathlib import Path

import _adult
import confidence
import fairness
import lipschitz
import mushrooms_ball
import pytest
import torch
import vision
from _common import InputError, read_settings
from _compare import best, train
from _comparison_report import Run
from torch.nn.functional import cross_entropy

pytest.importorskip("matplotlib")
pytest.importorskip("tqdm")

CPU = torch.device("cpu")
SMALL_BALL = ["--hidden=8", "--bound=1", "--steps=60", "--seeds", "0"]
ROW = "{age}, Private, 1000, HS-grad, 9, Divorced, {job}, Wife, White, {sex}, 0, 0, 40, ?, {income}"


def run(script, out, *flags, config=None):
    if config:
        (out / "mine.toml").write_text(config)
        flags = (*flags, "--config", out / "mine.toml")
    script.main([*map(str, flags), "--out", str(out)])
    name = "timing.json" if "--timing" in flags else "result.json"
    return json.loads((out / name).read_text())


@pytest.fixture
def census(tmp_path):
    """Made-up rows in UCI's two layouts, where only men earn much."""
    folder, generator = tmp_path / "census", random.Random(0)
    folder.mkdir()

    def rows(count, job, end):
        for _ in range(count):
            age, sex = generator.randrange(20, 70), generator.choice(["Male", "Female"])
            income = ">50K" if sex == "Male" and age > 30 else "<=50K"
            yield ROW.format(age=age, job=job, sex=sex, income=income) + end

    (folder / "adult.data").write_text("".join(rows(300, "Sales", "\n")) + "\n")
    (folder / "adult.test").write_text("|1x3 Cross validator\n" + "".join(rows(50, "New", ".\n")))
    return folder


class TestComparison:
    def test_tuning_keeps_the_best_rate_for_the_other_seeds(self, tmp_path):
        flags = [*SMALL_BALL, 1, "--tune", "--methods", "slip"]
        found = run(mushrooms_ball, tmp_path, *flags, config="grid.slip.lr = [1e-6, 0.01]")
        outcomes = [(r["seed"], r["rates"], r["infeasible"]) for r in found["runs"]["slip"]]
        assert outcomes == [(0, {"lr": 0.01}, 0), (1, {"lr": 0.01}, 0)]
        assert "lr 1e-06" in (tmp_path / "table.md").read_text(encoding="utf-8")
        assert (tmp_path / "training.png").read_bytes().startswith(b"\x89PNG")

    def test_a_sweep_tries_one_rate_after_another(self, tmp_path):
        pytest.importorskip("cooper")
        flags = [*SMALL_BALL, "--steps=10", "--tune", "--methods", "nupi"]
        config = "sweep.nupi = {lr = [1e-6, 0.01], dual_lr = [0.1], gain = [1], tighten = [0, 0.1]}"
        run(mushrooms_ball, tmp_path, *flags, config=f"tolerance = 99\n{config}")
        assert sorted(path.stem for path in (tmp_path / "runs").iterdir()) == [
            f"nupi_{lr}_0.1_1.0_{tighten}_seed0"
            for lr, tighten in [(0.01, 0.0), (0.01, 0.1), (1e-6, 0.0)]
        ]

    def test_a_low_loss_far_outside_does_not_win(self):
        def ended(final, loss):
            return Run("cooper", {}, 0, 10, final, {"training loss": loss}, 0, [loss], [final])

        diverged, far, near = ended(math.nan, math.nan), ended(12, 0.1), ended(11, 0.2)
        tolerated, inside = ended(10.05, 0.3), ended(9, 0.4)
        assert best([diverged, far, near, inside, tolerated], 0.01) is tolerated
        assert best([diverged, far, near], 0.01) is near
        assert (diverged.infeasible, diverged.worst_violation) == (1, math.inf)

    @pytest.mark.parametrize(
        ("name", "rates", "package"),
        [
            ("slip", {}, "torch"),
            ("projection", {}, "torch"),
            ("cooper", {"dual_lr": 0.01}, "cooper"),
            ("nupi", {"dual_lr": 0.01, "gain": 0.01}, "cooper"),
            ("barrier", {"dual_lr": 0.1, "penalty": 1}, "humancompatible.train"),
            ("humancompatible", {"dual_lr": 0.01, "penalty": 0.1}, "humancompatible.train"),
        ],
    )
    def test_each_method_holds_a_bound_that_adam_leaves(self, name, rates, package):
        pytest.importorskip(package)
        flags = [*SMALL_BALL, "--methods", "slip"]
        settings = read_settings(mushrooms_ball.Settings, "mushrooms_ball", "", flags)
        data, norms = mushrooms_ball.load_data(None), []
        for method, more in [(name, rates), ("unconstrained", {})]:
            task = mushrooms_ball.Ball(data, settings, seed=0)
            record = train(task, method, {"lr": 0.01} | more, seed=0, steps=100)
            norms.append(sum(p.double().square().sum().item() for p in task.model.parameters()))
            assert record.values[-1] == pytest.approx(norms[-1])
        assert 0.7 < norms[0] < 1.3 and norms[1] > 10

    def test_resume_keeps_matching_runs_only(self, tmp_path):
        flags = [*SMALL_BALL, "--methods", "projection", "--resume"]
        first = run(mushrooms_ball, tmp_path, *flags)["runs"]
        assert run(mushrooms_ball, tmp_path, *flags)["runs"] == first
        changed = run(mushrooms_ball, tmp_path, *flags, "--bound", 0.5)["runs"]
        assert changed["projection"][0]["final"] < 0.5 < first["projection"][0]["final"]

    def test_timing(self, tmp_path, capsys):
        flags = [*SMALL_BALL, "--timing", "--methods", "slip", "unconstrained"]
        times = run(mushrooms_ball, tmp_path, *flags)["mean_ms"]
        assert f"{times['slip'] / times['unconstrained']:.2f}" in capsys.readouterr().out

    @pytest.mark.parametrize(
        ("config", "message"),
        [
            ('methods = ["coper"]', "unknown method 'coper'. Did you mean 'cooper'"),
            ("rates.slip.rate = 1", "rates.slip must be a table of lr"),
            ("rates.slip.lr = -1", "rates.slip.lr must be a positive number"),
            ("tune = true\ngrid.slip.lr = 1", "grid.slip.lr must be a list of positive numbers"),
            ("tune = true\ntiming = true", "Run --tune on its own"),
        ],
    )
    def test_bad_settings(self, tmp_path, config, message):
        with pytest.raises(InputError, match=message):
            run(mushrooms_ball, tmp_path, config=config)


class TestAdult:
    def test_encoding_follows_the_training_rows(self, census):
        adult = _adult.load_adult(census, CPU)
        assert (adult.train.features.shape, adult.held_out.features.shape) == ((300, 15), (50, 15))
        age = adult.train.features[:, 0]
        assert (age.mean(), age.std()) == (pytest.approx(0, abs=1e-5), pytest.approx(1))
        assert adult.train.features[:, 6].all() and not adult.held_out.features[:, 6].any()
        assert adult.held_out.labels[adult.held_out_male].any()
        assert not adult.held_out.labels[~adult.held_out_male].any()

    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
    def test_files_saved_on_windows(self, census, encoding):
        expected, path = _adult.load_adult(census, CPU), census / "adult.data"
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
        assert torch.equal(_adult.load_adult(census, CPU).train.features, expected.train.features)

    def test_a_download_is_checked_and_kept(self, census, tmp_path, monkeypatch):
        archive = Path(shutil.make_archive(str(tmp_path / "served"), "zip", census))
        monkeypatch.setattr(_adult, "CACHE", tmp_path / "cache" / "adult.zip")
        monkeypatch.setattr(_adult, "URL", (census / "adult.data").as_uri())
        with pytest.raises(InputError, match="cannot download.*Pass --data"):
            _adult.load_adult(None, CPU)
        monkeypatch.setattr(_adult, "URL", archive.as_uri())
        _adult.load_adult(None, CPU)
        archive.unlink()
        assert len(_adult.load_adult(None, CPU).train.labels) == 300

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("1000", "nan", "line 2: field 3 must be a number"),
            (", Private", "", "line 2: found 14 comma-separated fields"),
            ("50K", "50", "line 2: field 15 must be <=50K or >50K"),
            ("Female", "Male", "needs rows of both sexes"),
        ],
    )
    def test_a_bad_file_is_named(self, census, old, new, message):
        path = census / "adult.test"
        path.write_text(path.read_text().replace(old, new))
        with pytest.raises(InputError, match=rf"adult\.test.*{message}"):
            _adult.load_adult(census, CPU)

    def test_one_file_in_place_of_the_folder(self, census):
        with pytest.raises(InputError, match="Pass --data a folder or zip"):
            _adult.load_adult(census / "adult.data", CPU)


class TestFairness:
    def test_the_gap_is_bounded_as_a_difference_of_means(self, census):
        flags = ["--methods", "slip", "--reference-rows", "300"]
        settings = read_settings(fairness.Settings, "fairness", "", flags)
        adult, gaps = _adult.load_adult(census, CPU), []
        for method in ("slip", "unconstrained"):
            task = fairness.Parity(adult, settings, seed=0)
            record = train(task, method, {"lr": 0.01}, seed=0, steps=40)
            high = task.model(adult.train.features).detach().double().softmax(dim=1)[:, 1]
            gaps.append(float(high[adult.train_male].mean() - high[~adult.train_male].mean()))
            assert record.final == pytest.approx(gaps[-1], abs=1e-6)
        assert 0.01 < gaps[0] < 0.02 + 1e-6 and gaps[1] > 0.5

    @pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
    def test_fresh_rows(self, census, tmp_path):
        config = Path(__file__).parents[2] / "configs" / "fairness_fresh.toml"
        flags = ["--methods=slip", "--seeds=0", "--steps=20", "--reference-rows=100"]
        found = run(fairness, tmp_path, "--config", config, "--data", census, *flags)
        (outcome,) = found["runs"]["slip"]
        assert outcome["infeasible"] == 0
        assert outcome["final"] == abs(outcome["scores"]["gap, all training rows"])

    @pytest.mark.parametrize(
        ("limit", "bound"), [("parity", 0.2), ("decisions", 0.3), ("positives", 0.01)]
    )
    def test_by_default_an_average_over_all_rows_is_bounded(self, census, limit, bound):
        flags = ["--methods=slip", f"--limit={limit}", f"--bound={bound}", "--batch-size=100"]
        settings = read_settings(fairness.Settings, "fairness", "", flags)
        adult = _adult.load_adult(census, CPU)
        task = fairness.make_task(adult, settings, seed=0)
        record = train(task, "slip", {"lr": 0.01}, seed=0, steps=150)
        high = task.model(adult.train.features).detach().double().softmax(dim=1)[:, 1]
        score, male = (high > 0.5).double() if limit == "decisions" else high, adult.train_male
        value = (score[male].mean() - score[~male].mean()).abs()
        if limit == "positives":
            value = -high[adult.train.labels == 1].log().mean()
        assert value < bound and record.final == pytest.approx(value.item(), abs=1e-6)
        assert len(record.values) == 15

    def test_a_config_for_fixed_rows_needs_no_newer_setting(self, census, tmp_path):
        config = "reference_rows = 100\nfresh_rows = false\nrates.slip.lr = 0.03"
        flags = ["--data", census, "--methods=slip", "--seeds=0", "--steps=10"]
        (outcome,) = run(fairness, tmp_path, *flags, config=config)["runs"]["slip"]
        assert outcome["infeasible"] == 0 and "gap, all training rows" in outcome["scores"]

    def test_there_is_no_projection(self, census, tmp_path):
        flags = ["--data", census, "--methods", "projection"]
        with pytest.raises(InputError, match="no projection"):
            run(fairness, tmp_path, *flags, config="rates.projection.lr = 1")


def test_the_confidence_in_each_digit_is_bounded():
    pytest.importorskip("sklearn")
    settings = read_settings(
        confidence.Settings, "confidence", "", ["--methods=slip", "--hidden=16"]
    )
    task = confidence.make_task(confidence.load_digits(CPU), settings, seed=0)
    record = train(task, "slip", {"lr": 0.05}, seed=0, steps=80)
    features, labels = task.train
    chances = task.model(features).detach().softmax(dim=1)
    means = [chances[labels == digit, digit].mean().item() for digit in range(10)]
    assert min(means) > 0.53 and max(means) < 0.6 and record.final == pytest.approx(max(means))


class TestLipschitz:
    @pytest.mark.parametrize("method", ["slip", "projection", "geotorch", "geotorch_orthogonal"])
    def test_no_attack_breaks_the_certificate(self, method):
        pytest.importorskip("sklearn")
        pytest.importorskip("geotorch" if "geotorch" in method else "torch")
        flags = ["--methods", method, "--pairs", "8", "--radius", "0.2"]
        settings = read_settings(lipschitz.Settings, "lipschitz", "", flags)
        task = lipschitz.Lipschitz(lipschitz.load_pixels("digits", settings.data), settings, 0)
        record = train(task, method, {"lr": 0.05}, seed=0, steps=30)
        images, labels = task.held_out
        (slope,) = torch.autograd.grad(
            cross_entropy(task.model(images.requires_grad_()), labels), images
        )
        change = 0.2 * slope / slope.flatten(1).norm(dim=1).view(-1, 1, 1, 1)
        before, after = task.model(images), task.model(images + change)
        assert record.infeasible == 0 and record.scores["Lipschitz bound"] < settings.lipschitz
        assert (after - before).norm(dim=1).max() < 0.2001 * record.scores["Lipschitz bound"]
        robust = (after.argmax(1) == labels).double().mean()
        assert 0.3 < record.scores["certified accuracy"] <= robust

    def test_the_parametrizations_need_a_bound_on_singular_values(self, tmp_path):
        flags = [*SMALL_BALL, "--methods", "spectral_norm"]
        with pytest.raises(InputError, match="no bound on singular values"):
            run(mushrooms_ball, tmp_path, *flags, config="rates.spectral_norm.lr = 1")


class TestVision:
    @pytest.mark.parametrize("method", ["slip", "projection"])
    def test_every_filter_stays_inside(self, method):
        pytest.importorskip("torchvision")
        pytest.importorskip("sklearn")
        flags = ["--methods", method, "--batch-size", "4"]
        settings = read_settings(vision.Settings, "vision", "", flags)
        data = [part.subset(slice(16)) for part in vision.load_images("digits", settings.data)]
        task = vision.FilterNorms(tuple(data), settings, seed=0)
        record = train(task, method, {"lr": 0.01}, seed=0, steps=2)
        kernels = [p.detach().double() for p in task.model.parameters() if p.dim() == 4]
        largest = max(kernel.square().sum(dim=(1, 2, 3)).max().sqrt() for kernel in kernels)
        assert len(kernels) == 20 and record.final == pytest.approx(largest)
        assert 0.9 * settings.max_norm < largest < settings.max_norm

    def test_a_torchvision_data_set_on_disk(self, tmp_path, monkeypatch):
        datasets = pytest.importorskip("torchvision.datasets")
        monkeypatch.setattr(datasets.MNIST, "mirrors", [])
        with pytest.raises(InputError, match="cannot get MNIST.*--dataset digits"):
            vision.load_images("MNIST", tmp_path)

        def write_idx(name, *shape):
            header = bytes([0, 0, 8, len(shape)]) + b"".join(n.to_bytes(4) for n in shape)
            body = bytes(i % 10 for i in range(math.prod(shape)))
            (tmp_path / "MNIST" / "raw" / name).write_bytes(header + body)

        for part, count in [("train", 3), ("t10k", 2)]:
            write_idx(f"{part}-images-idx3-ubyte", count, 28, 28)
            write_idx(f"{part}-labels-idx1-ubyte", count)
        training, held_out = vision.load_images("MNIST", tmp_path)
        assert training.features.shape == (3, 3, 28, 28) and held_out.labels.tolist() == [0, 1]
        assert training.features.mean().abs() < 1e-5
