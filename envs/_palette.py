"""The colours of every picture: Okabe and Ito's hues, which colour-blind readers can tell apart."""

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"

PAPER = "#FFFFFF"
PANEL = "#F3F4F6"
GRID = "#D9DCE1"
ROAD = "#B4BAC3"
MUTED = "#666D78"
INK = "#1B1F24"

UNSAFE = VERMILION  # the unsafe set, and violations
TUBE = PURPLE  # the tube and its zero contour
NOMINAL = BLUE  # the policy is in control
OVERRIDE = ORANGE  # the filter is in control
GOAL = GREEN


def rgb(colour: str) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue
