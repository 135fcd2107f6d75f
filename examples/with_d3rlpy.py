"""Train any d3rlpy algorithm on a logged dataset, and score it in the simulator."""

import d3rlpy

from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

simulator = Simulator(Scenario.preset("paper-tables", horizon=3, rule="linear", shared=True))
data = collect(simulator, patients=800, seed=1)

d3rlpy.seed(0)
algorithm = d3rlpy.algos.DoubleDQNConfig(
    gamma=1.0, learning_rate=1e-3, batch_size=64, target_update_interval=100
).create()
algorithm.fit(
    data.to_d3rlpy(),
    n_steps=300,
    n_steps_per_epoch=300,  # the default of 10,000 would train for no step at all
    logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
    show_progress=False,
)
print(f"Double DQN scores {evaluate(algorithm, simulator).score:.0f}")
