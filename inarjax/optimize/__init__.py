"""The optimizer layer. Series run along the last axis of every array here."""
