package chunk

// Stored returns all of a draft that is in blobs: a recipe, and the blobs of the patches
// over it. It may run concurrently as Walk may.
func (d *Draft) Stored() (r Recipe, loose []Hash) {
	for _, p := range d.patches {
		if !p.Extent.IsHole() {
			loose = append(loose, p.Blob)
		}
	}
	return d.recipe, loose
}
