"""Calendars, day counts, schedules and the market conventions of indices and FX pairs."""
