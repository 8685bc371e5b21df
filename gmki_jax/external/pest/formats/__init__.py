"""The syntax of PEST's files, apart from what a case means by them."""
