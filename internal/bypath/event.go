package bypath

// Change is what an Event did.
type Change uint8

// The changes.
const (
	Created Change = iota + 1
	Rewritten
	Renamed
	Deleted
)

// Event is a committed change, with the paths that it had then.
type Event struct {
	Change  Change
	Path    string
	OldPath string // for Renamed
}

// Touches reports whether the event matters to a watch of dir.
func (e Event) Touches(dir string) bool {
	_, ok := e.SeenFrom(dir)
	return ok
}

// SeenFrom returns the event with no path that lies outside dir. When a directory
// above is renamed, dir comes or goes with it, if it is there at all.
func (e Event) SeenFrom(dir string) (Event, bool) {
	to, from := Within(e.Path, dir), e.Change == Renamed && Within(e.OldPath, dir)
	switch {
	case e.Change != Renamed || to && from:
		return e, to
	case to:
		return Event{Change: Created, Path: e.Path}, true
	case from:
		return Event{Change: Deleted, Path: e.OldPath}, true
	case Within(dir, e.Path):
		return Event{Change: Created, Path: dir}, true
	case Within(dir, e.OldPath):
		return Event{Change: Deleted, Path: dir}, true
	}
	return Event{}, false
}
