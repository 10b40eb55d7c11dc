"""A flood down a made-up valley, by Landlab's OverlandFlow (Adams et al. 2017): python flood.py input.toml"""

import json
import sys
import tomllib

import numpy as np
from landlab import RasterModelGrid
from landlab.components import OverlandFlow

ROWS, COLUMNS, SPACING = 21, 32, 25.0  # m
SECONDS = 1800.0
LONGEST_STEP = 4.0  # s
WET = 0.02  # m

with open(sys.argv[1], "rb") as file:
    given = tomllib.load(file)

grid = RasterModelGrid((ROWS, COLUMNS), xy_spacing=SPACING)
x, y = grid.x_of_node, grid.y_of_node
across = y - 250 - 50 * np.sin(x / 110)
bed = 0.002 * (800 - x) + 1.6 * (across / 200) ** 2 - 0.5 * np.exp(-((across / 35) ** 2))
grid.add_field("topographic__elevation", bed + 0.1 * np.sin(x / 45) * np.cos(y / 60), at="node")
depth = grid.add_zeros("surface_water__depth", at="node")
grid.set_closed_boundaries_at_grid_edges(False, True, True, True)  # water leaves in the east

in_channel = grid.map_mean_of_link_nodes_to_link(np.abs(across)) < 40
grid.add_field("mannings_n", np.where(in_channel, given["n_channel"], given["n_floodplain"]), at="link")
flow = OverlandFlow(grid, mannings_n="mannings_n", steep_slopes=True)
inlet = (x == SPACING) & (np.abs(across) < 50)

time = 0.0
while time < SECONDS:
    step = min(flow.calc_time_step(), LONGEST_STEP, SECONDS - time)
    depth = grid.at_node["surface_water__depth"]
    depth[inlet] += step * given["inflow"] / (inlet.sum() * SPACING**2)
    depth -= np.minimum(step * given["infiltration"] / 3.6e6, (depth - 1e-4).clip(0))
    flow.overland_flow(dt=step)
    time += step

depth = grid.at_node["surface_water__depth"].reshape(ROWS, COLUMNS)[1:-1, 1:-1]
depth = np.where(depth > WET, depth, 0)
header = f"ncols {COLUMNS - 2}\nnrows {ROWS - 2}\nxllcorner 0\nyllcorner 0\ncellsize {SPACING}"
np.savetxt("depth.asc", depth[::-1], "%.3f", header=header, comments="")
with open("totals.json", "w") as file:
    json.dump({"stored": depth.sum() * SPACING**2}, file)
