"""Speed and memory against peers, as a Markdown table: python benchmarks/speed.py [fits|preprocessing|studies|growth]

Run it on an idle machine. Each row runs both sides on the same data and cores, and checks that they agree.
"""

import sys

import fits
import preprocessing
import studies
from measuring import CORES, Row

TABLES = {"fits": fits.rows, "preprocessing": preprocessing.rows, "studies": studies.rows}

if __name__ == "__main__":
    asked = sys.argv[1:] or [*TABLES, "growth"]
    print(f"{CORES} cores\n\n{Row.HEADER}")
    for name in asked:
        for line in ("", *fits.growth()) if name == "growth" else TABLES[name]():
            print(line, flush=True)
