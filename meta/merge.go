package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// An eventual op can meet anything, and so can one that was acknowledged under a
// lease and commits after the lease has ended. It is merged: whatever committed first
// stands, and the op does what it can without destroying what its origin had not seen.
//
// It knows what that was from its expectations, and follows those to wherever earlier
// merges have put them (follow.go). The rules are in the merge_*.go files, and all that
// they name, they name by place (place.go).

// merger is a Change that has rules for being merged. It is refused only if it
// is malformed, or builds on an op that was abandoned.
type merger interface{ merge(*txn) error }

// run applies a change to a state, or merges it.
func (t *txn) run(state kv.Reader, change Change) error {
	if t.info.Sealed && !outlivesSeal(change) {
		return ErrNotFound
	}
	m, merges := change.(merger)
	if !merges || !t.ahead {
		return change.apply(t)
	}
	if !t.late {
		// No lease covers an inode without a name, so even a timely op can be upset.
		return t.attempt(state, change.apply, m.merge)
	}
	if repeats, err := t.mergeRepeat(change); repeats || err != nil {
		return err
	}
	if write, ok := change.(*Write); ok && t.eventual {
		// Its content is nowhere else, so it is kept whatever the rules have stumbled on.
		return t.attempt(state, write.merge, func(t *txn) error { return write.mergeDeparted(t, t.stray(write.Ino)) })
	}
	return m.merge(t)
}

// attempt applies an op in one way or, if that is refused, in another.
func (t *txn) attempt(state kv.Reader, first, second func(*txn) error) error {
	before := *t
	err := first(t)
	if _, refused := errors.AsType[Refusal](err); !refused || errors.Is(err, ErrInDoubt) {
		return err
	}
	*t = before
	t.Writes = kv.NewOverlay(state)
	t.Reader, t.Trial.Outcome.Upset = t.Writes, true
	return second(t)
}

// Expecting returns the change that was tried, for an op that is to be Ahead: a
// copy that says what it found, if it would need that to be merged.
//
// A Remove or Rename that is not Ahead ignores what it expects, but is merged
// better for it if it ever becomes an orphan.
func (t Trial) Expecting(change Change) Change {
	switch op := change.(type) {
	case *Remove:
		op = new(*op)
		op.victim = t.victim
		return op
	case *Rename:
		op = new(*op)
		op.subject, op.victim = t.subject, t.victim
		return op
	case *Write:
		op = new(*op)
		op.Base, op.Named, op.at = t.subject.version, t.subject.links > 0, t.known
		return op
	case *Link:
		op = new(*op)
		op.version = t.subject.version
		return op
	case *SetAttr:
		op = new(*op)
		op.version = t.subject.version
		return op
	case *SetXattr:
		op = new(*op)
		op.version = t.subject.version
		return op
	case *RemoveXattr:
		op = new(*op)
		op.version = t.subject.version
		return op
	case *SetLock:
		op = new(*op)
		op.version = t.subject.version
		return op
	case *Dismiss:
		return &Dismiss{op.At, t.subject}
	}
	return change
}

// Subject returns the inode that a Rename with expectations is to move.
func (op *Rename) Subject() Ino { return op.subject.ino }
