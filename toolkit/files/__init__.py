"""Reading and writing: tables, images, saved fits and the output folder."""
