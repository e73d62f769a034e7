"""The record that `learn_transform` leaves on the transform that it made."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LearningCurve:
    """How `learn_transform` went. With the default loss, the values are relative errors.

    Attributes:
        training: the loss on the batch of each step.
        steps: after how many steps each validation took place, starting with 0.
        validation: the loss on the held-out samples at those times.
    """

    training: tuple[float, ...]
    steps: tuple[int, ...]
    validation: tuple[float, ...]

    @property
    def best_step(self) -> int:
        """The step whose transform was returned."""
        return self.steps[self.validation.index(min(self.validation))]

    def __repr__(self) -> str:
        losses = f"{self.validation[0]:.4g} -> {min(self.validation):.4g}"
        return f"LearningCurve(validation {losses}, at step {self.best_step} of {self.steps[-1]})"
