"""Write the demo's study with few runs and short chains, for each method: python .ci/small_study.py FOLDER"""

import sys

from icecal_dist import demo

demo.RUNS = 20
config = demo.write_demo(sys.argv[1])[0]
inputs = config.read_text(encoding="utf-8").partition("[fit]")[0]
for method in ("robust", "paper"):
    steps = f"""
[fit]
method = "{method}"
presence_components = 2
thickness_components = 2
[[observations]]
source = "observed.nc"
[calibration]
data = "full"
chains = 2
max_steps = 20
[report]
out = "{method}.html"
"""
    config.with_name(f"{method}.toml").write_text(inputs + steps, encoding="utf-8")
