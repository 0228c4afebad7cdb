"""The data of each kind of stage, and what is done before and after its fit."""
