package meta

import (
	"errors"
	"math"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// An op that was acknowledged under a lease, and commits after the lease has
// ended, can meet anything. It is merged: whatever committed first stands, and
// the op does what it can without destroying what its origin had not seen.
//
// It knows what that was from its expectations (seen). The origin's later ops
// know nothing of the merge, so they follow the redirects that it leaves. The
// rules are in merge_names.go and merge_content.go, and all that they name, they
// name by place (place.go).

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
	if t.late {
		return m.merge(t)
	}
	before := *t
	err := change.apply(t)
	if _, refused := errors.AsType[Refusal](err); !refused || errors.Is(err, ErrInDoubt) {
		return err
	}
	// No lease covers an inode without a name, so even a timely op can be upset.
	*t = before
	t.Writes = kv.NewOverlay(state)
	t.Reader, t.Trial.Outcome.Upset = t.Writes, true
	return m.merge(t)
}

// seen is an inode as an op's origin saw it. The zero value is no inode.
type seen struct {
	ino     Ino
	version OpID
	named   bool
}

func (n Inode) seen() seen { return seen{n.Ino, n.Version, n.Links > 0} }

func (s *seen) code(c *codec.Codec) {
	if codec.Uint(c, &s.ino); s.ino != 0 {
		s.version.code(c)
	}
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
		op.Base, op.Named = t.subject.version, t.subject.named
		return op
	}
	return change
}

// Subject returns the inode that a Rename with expectations is to move.
func (op *Rename) Subject() Ino { return op.subject.ino }

// unchanged reports whether a file has the content that it had in a version.
func (t *txn) unchanged(n Inode, since OpID) (bool, error) {
	if n.Version == since {
		return true, nil
	}
	then, err := t.Version(n.Ino, since)
	if errors.Is(err, ErrNotFound) {
		return !t.late, nil // it was abandoned, and only the lease vouches for the file
	} else if err != nil {
		return false, err
	}
	now, err := t.Version(n.Ino, n.Version)
	return now.Recipe.Equal(then.Recipe), err
}

// redirectKey is about an inode or, with a name, about that name in it.
func (t *txn) redirectKey(ino Ino, name string) []byte {
	term := t.term
	if t.fills {
		term = ^term // it must not follow what its successors have left
	}
	return redirects.named(name, uint64(t.id.Origin), term, uint64(ino))
}

func (t *txn) putRedirect(ino Ino, name string, fields func(*codec.Codec)) {
	t.put(t.redirectKey(ino, name), fields)
	t.origin.redirectsEnd = max(t.origin.redirectsEnd, t.term+1)
}

// redirect makes the rest of the origin's term take one inode for another: a
// conflict copy for its file, or a directory for one that was merged into it.
func (t *txn) redirect(from, to Ino) {
	t.putRedirect(from, "", func(c *codec.Codec) { codec.Uint(c, &to) })
}

// follow returns the record that the origin means by a number.
func (t *txn) follow(ino Ino) (Inode, error) {
	if t.origin.redirectsEnd != 0 {
		if err := t.readOptional(t.redirectKey(ino, ""), func(c *codec.Codec) { codec.Uint(c, &ino) }); err != nil {
			return Inode{}, err
		}
	}
	return t.record(ino)
}

// forgetRedirects drops the origin's, once its ops are of a later term.
func (a *applier) forgetRedirects(term uint64) error {
	if a.origin.redirectsEnd == 0 || term < a.origin.redirectsEnd {
		return nil
	}
	keys, err := collect(Tree{a.store}, redirects.key(uint64(a.cmd.Origin)), nil, math.MaxInt, func(key, _ []byte) (string, error) {
		return string(key), nil
	})
	for _, key := range keys {
		a.store.Delete([]byte(key))
	}
	a.origin.redirectsEnd = 0
	return err
}
