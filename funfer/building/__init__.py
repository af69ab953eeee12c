"""From `.fun` files to importable modules: their text, and the hooks of build tools and of `import`.

Nothing is imported here, since hatchling loads its plugin in every build and setuptools its command.
"""
