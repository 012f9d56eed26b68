"""Okabe and Ito's colours, which colour-blind readers can tell apart. Lines also differ in dash, for print."""

BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7"
INK, GREY, PALE = "#1a1a1a", "#8c8c8c", "#d9d9d9"
ANGLE_LABEL = r"$\Delta\bar\theta_1$ (rad)"
