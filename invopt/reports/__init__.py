"""Results for people to read. Nothing here decides.

    result --descriptions.describe--> Description --> Document --> terminal | pages | workbook

`document` has the blocks that a document is made of. `cycle`, `items`, `dated/` and `studies` each
describe one kind of result in those blocks, and the three renderers know only the blocks.
"""
