"""The command ``torch-slip-mushrooms``, and the parts of it that the experiments share.

Nothing else in the package imports this. It needs the extra ``train``.
"""
