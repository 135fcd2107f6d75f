"""A tree's split as a question in the data's own names and units."""

import numpy as np

from stagewise.agents.training import Training
from stagewise.offline_data.features import feature_names


def question(training: Training, stage: int, column: int, threshold: float) -> str:
    """What is true of the patients whose standardised feature `column` is above `threshold`."""
    data, width = training.data, training.data.covariates.shape[2]
    back, place = divmod(column, width + data.arms - 1)
    if place >= width:  # a contrast: -1 after the first treatment, +1 after its own, otherwise 0
        own = threshold > 0 or data.arms == 2
        label = data.labels[place - width + 1 if own else 0]
        return f"stage {stage - back}'s treatment was {'' if own else 'not '}{label}"
    config = {"covariate_names": data.covariate_names, "labels": data.labels}
    name = feature_names(config, stage, "full")[column]
    values = data.covariates[training.decided[stage], stage - back, place].double().numpy()
    mean, scale = (float(part[stage - back, place]) for part in training.scaling)
    cut = mean + threshold / scale
    if "=" in name and np.isin(values, (0, 1)).mean() > 0.5:  # a category's indicator
        return name.replace("=", " is ", 1)
    low, high = values[values <= cut].max(initial=-np.inf), values[values > cut].min(initial=np.inf)
    # The shortest number that splits the training patients in the same way.
    rounded = (float(f"{cut:.{digits}g}") for digits in range(2, 17))
    return f"{name} > {next((r for r in rounded if low <= r < high), cut):.15g}"
