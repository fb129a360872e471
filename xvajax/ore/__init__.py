"""Turns a set-up of the Open Source Risk Engine (ORE) into a job."""

from xvajax.ore._import import import_ore
