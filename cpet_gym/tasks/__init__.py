"""The identification tasks.

- `estimator`: the estimate that names the answer
- `observation`, `rows`: what a policy sees of it
- `rules`: a task's settings, and an episode as its player knows it
- `game`: the step, which adds what takes the truth: the reward, the end and the info
- `single`, `vector`, `instances`: where the pulls come from, for one episode or for many
- `catalogue`: the registered tasks
"""
