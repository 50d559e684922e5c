"""Colours, from Okabe and Ito's set for colour-blind readers. Shapes or numbers repeat what they say."""

CONTROL = "#5b6470"
ARMS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
ESTIMATORS = {"dm": "#0072b2", "lm": "#d55e00", "dm_corrected": "#009e73"}
SYMBOLS = {"dm": "circle", "lm": "square", "dm_corrected": "diamond"}

DASHES = ("solid", "dash", "dot", "dashdot")

_SHAPES = 5


def arm_class(index: int) -> str:
    """An arm's look in arms.css. Once the hues run out, they come round again in another shape."""
    if index == 0:
        return "unit"
    shape, hue = divmod(index - 1, len(ARMS))
    return f"unit hue{hue} shape{shape % _SHAPES}"


def translucent(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"
