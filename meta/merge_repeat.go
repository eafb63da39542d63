package meta

import "errors"

// An eventual node may accept a write whose client, having heard nothing, repeats it at
// another. The one that commits second must change nothing, yet later ops of its origin
// may build on it. So it is merged as what the first has since replaced.

// mergeRepeat reports whether a change was that second one.
func (t *txn) mergeRepeat(change Change) (bool, error) {
	if t.request == (RequestID{}) {
		return false, nil
	}
	first, found, err := t.Receipt(t.request)
	if !found || first.Edition.Ino == 0 { // it was refused, or wrote no content
		return false, err
	}
	switch op := change.(type) {
	case *Write:
		err = op.shelve(t)
	case *Link:
		err = op.shelve(t, first.Edition.Ino)
	default:
		return false, nil
	}
	if errors.Is(err, ErrNotFound) {
		return false, nil // the usual rules know what to do about lost files
	}
	return true, err
}

// shelve stores a version that the file never shows. A write that starts from it forks
// unless the file has the same content then.
func (op *Write) shelve(t *txn) error {
	n, err := t.bearer(op.Ino, op.Base)
	if err == nil {
		_, err = t.Version(n.Ino, op.Base)
	}
	if err != nil {
		return err
	}
	version := Version{Parent: op.Base, Recipe: op.Recipe, Holders: t.holders, Time: t.now, Born: t.index}
	t.put(t.id.of(versions, n.Ino), version.code)
	t.buryVersion(n.Ino, t.id)
	if t.bear(op.Ino, n.Ino); !op.Recipe.IsInline() {
		t.announce(n.Ino, t.id)
	}
	return nil
}

// shelve merges a new file into the first, from which only a write will part it.
func (op *Link) shelve(t *txn, first Ino) error {
	dir, dirErr := t.meantDir(op.Dir)
	n, ownErr := t.record(op.Ino)
	survivor, err := t.survivor(t.record(first))
	if err := errors.Join(dirErr, ownErr, err); err != nil || !n.neverNamed {
		return orRefusal(err, ErrNotFound)
	}
	n.into = survivor.Ino
	defer t.disown(n)
	return t.absorb(n, linkOf(n.Ino, dir.Ino, op.Name), survivor)
}
