# Soft particles that are driven through each other in opposite directions form lanes.
#
#   dkrun simulate lanes.yaml
#   dkrun plot lanes.h5
#   dkrun plot lanes.h5 --kind structure_map
#
# All pairs repel alike, so it is the drive that sorts them: at v = 0 they stay mixed.

model:
  name: custom
  diffusivity: 0.0003
  pair_potential: "eps*exp(-(r/R)**2)"
  species:
    east: {drift: [v, 0]}
    west: {drift: [-v, 0]}
  parameters: {eps: 12, R: 0.035, v: 1}

framework: particles            # these lanes come from collisions of few particles
N: 400

grid:
  shape: [96, 96]               # the maps' wavevectors and separations

time:
  end: 12

seed: 1

output:
  measure: [structure_map]
