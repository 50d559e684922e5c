"""A module for each kind of page. A page takes its own forms, told apart by their `action`."""
