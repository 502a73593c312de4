"""The receiver's maths as functions of plain tensors."""
