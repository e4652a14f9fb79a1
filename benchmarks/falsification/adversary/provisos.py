"""What the words of a certificate allow the adversary."""

import re

from todkit.certifier.certify import Certification

_FROM_AFAR = re.compile(r"(From|After) any other start")


class Provisos:
    """One counts only if the assumptions name it, and the claim too if there is one."""

    def __init__(self, result: Certification) -> None:
        self._texts = [" ".join(result.assumptions), *[result.claim] * bool(result.claim)]
        self._readings_proven = result.readings_proven
        constant = all("steady load stays constant" in text for text in self._texts)
        self.load_may_step = bool(result.any_start) or not constant
        self.plant_may_change = "may change at each sample" in self._texts[0]

    def assume_the_range(self, kind: str) -> bool:
        """For a run of this kind, is a reading out of range outside the claim, and no breach?"""
        if self._readings_proven and kind != "any_start":
            return False
        parts = [text if kind == "any_start" else _FROM_AFAR.split(text)[0] for text in self._texts]
        return all("no reading leaves" in part.lower() for part in parts)
