# Name each run once here, and refer to it from workflows. docs/workflows.md lists the keys.
version: 1
datasets:
  advection_1d:
    description: A step that crosses the unit interval, as in the paper
    case: advection_1d

  moving_disc:
    description: A disc on a circular path, as in the paper
    case: moving_disc
    parameters: {nx: 100, ny: 101, snapshots: 60}

  flame:
    description: A slow, broad flame kernel, hit by a vortex pair
    case: flame
    parameters: {points: 256, snapshots: 40}
    periodic: {x: 1, y: 1}

  vortex_flame:
    description: The demo's thin flame, a stand-in for the paper's hydrogen flame
    case: vortex_flame
    parameters: {speed: 0.2}
    periodic: {x: 1, y: 1}

  merging_spheres:
    description: Two spheres that grow and merge, in 3D
    case: merging_spheres
    parameters: {points: 64, snapshots: 24}

  # A run of your own. Paths are relative to this file.
  # my_run:
  #   path: runs/case_7/snapshot_*.nc
  #   variable: Y_H2
  #   select: {time: "100:"}
  #   periodic: [x]
