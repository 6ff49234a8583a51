"""Build torch_slip/datasets/mushrooms.csv.xz from Mushroom.rda in Debian's r-cran-cba.

R is not needed:

    pip install rdata
    apt-get download r-cran-cba
    dpkg -x r-cran-cba_*.deb cba
    python scripts/build_mushrooms.py cba/usr/lib/R/site-library/cba/data/Mushroom.rda
"""

import argparse
import lzma
from pathlib import Path

import rdata

PACKAGED = Path(__file__).resolve().parents[1] / "torch_slip" / "datasets" / "mushrooms.csv.xz"
ROWS, ONE_HOT_COLUMNS = 8124, 112


def mushrooms_csv(source: Path) -> str:
    """The class, then every attribute but stalk-root, which LIBSVM's version also leaves out."""
    table = rdata.read_rda(source).get("Mushroom")
    if table is None:
        raise SystemExit(f"{source} has no table named Mushroom. Pass cba's Mushroom.rda.")
    attributes = table.drop(columns=["class", "stalk-root"])
    found = (len(attributes.dropna()), int(attributes.nunique().sum()))
    if found != (ROWS, ONE_HOT_COLUMNS):
        raise SystemExit(
            f"{source} has {found[0]} complete rows and {found[1]} levels, not {ROWS} and "
            f"{ONE_HOT_COLUMNS}. Pass the file from r-cran-cba 0.2-23-1."
        )
    table = table[["class", *attributes]].astype(str).replace("ibrous", "fibrous")
    return table.to_csv(index=False, lineterminator="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", type=Path, help="the path of Mushroom.rda")
    parser.add_argument("--out", type=Path, default=PACKAGED, help="default: the packaged file")
    args = parser.parse_args()
    if not args.source.is_file():
        parser.error(f"{args.source} is not a file; --help says where to get Mushroom.rda")
    text = mushrooms_csv(args.source)
    size = args.out.write_bytes(lzma.compress(text.encode("ascii"), preset=6 | lzma.PRESET_EXTREME))
    print(f"wrote {args.out} ({size:,} bytes)")


if __name__ == "__main__":
    main()
