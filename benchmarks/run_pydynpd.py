"""Run by pydynpd's own interpreter: `run_pydynpd.py data.csv command`. Prints JSON."""

import contextlib
import io
import json
import sys
import time

if __name__ == "__main__":
    import pandas as pd
    from pydynpd import regression

    frame = pd.read_csv(sys.argv[1], float_precision="round_trip")
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        table = regression.abond(sys.argv[2], frame, ["unit", "year"]).models[0].regression_table
    seconds = time.perf_counter() - start
    answer = {"coef": list(table["coefficient"]), "se": list(table["std_err"]), "seconds": seconds}
    print(json.dumps(answer))
