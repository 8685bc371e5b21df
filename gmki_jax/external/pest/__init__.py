"""Readers and writers of the files of PEST and PEST++, written from the PEST++ users manual."""
