"""The grammar of labels: what the text of an age, a time or a category means."""
