"""The bank as a whole: economic capital, balance-sheet XVA and clearing, learned on paths."""
