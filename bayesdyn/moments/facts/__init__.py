"""The standard facts of a panel, by the definitions of the Global Repository of Income Dynamics."""
