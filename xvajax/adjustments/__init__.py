"""From exposure profiles to CVA, DVA, FVA and KVA."""
