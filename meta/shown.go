package meta

// A mount can go on showing an older version of a file than its view has, to programs
// that are editing it. Whoever removes or replaces the file has then seen only that.

// Shown tells Issue what the caller has seen of the file that is to be removed.
func (op *Remove) Shown(victim Inode) { op.victim = victim.seen() }

// Shown tells Issue what the caller has seen of the file that is to be replaced.
func (op *Rename) Shown(victim Inode) { op.victim = victim.seen() }

// asShown is Expecting for a change that may have been Shown its victim. It reports
// whether that is as the view has it.
func (t Trial) asShown(change Change) (_ Change, current bool) {
	var shown seen
	switch op := change.(type) {
	case *Remove:
		shown = op.victim
	case *Rename:
		shown = op.victim
	}
	if current = shown.ino != t.victim.ino || shown.version == t.victim.version; !current {
		t.victim.version = shown.version
	}
	return t.Expecting(change), current
}
