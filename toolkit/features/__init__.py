"""From runs to the maps that a parcellation takes."""
