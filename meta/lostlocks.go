package meta

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A lock guards more than its file: a database keeps its journal beside it. If the
// holder's node is cut off, another takes the lock and goes on. A journal that then
// came late, or came back, would be played over all that was written meanwhile.
//
// So a session remembers the write locks that its node has lost, until the node's late
// ops are in. Where another node has taken over, those give no file a name in that
// directory: the file becomes a conflict copy.

// maxLostLocks bounds a session, which every command reads.
const maxLostLocks = 256

type lostLock struct {
	ino     Ino
	version OpID // the last that the holder can have seen
}

func (l *lostLock) code(c *codec.Codec) {
	codec.Uint(c, &l.ino)
	l.version.code(c)
}

// loseLock notes a lost lock, if its node may have late ops.
func (l *leases) loseLock(node ident.Node, lost lostLock) {
	s := l.all[node]
	known := slices.ContainsFunc(s.lostLocks, func(o lostLock) bool { return o.ino == lost.ino })
	if s.Unsettled && !known && len(s.lostLocks) < maxLostLocks {
		l.change(node, func(s *Session) { s.lostLocks = append(slices.Clip(s.lostLocks), lost) })
	}
}

// noteLostLocks is for an op that is about to drop the records of a file's ended
// locks, or that asks too late for one which its caller was told that it had.
func (op *SetLock) noteLostLocks(t *txn, n Inode) error {
	var all Locks
	err := t.readOptional(locks.key(uint64(n.Ino)), all.code)
	for _, l := range all {
		if l.Right == WriteRight && !l.Waiting && l.term != t.leases.all[l.Node].Term {
			t.leases.loseLock(l.Node, lostLock{n.Ino, n.Version})
		}
	}
	if t.late && op.Lock.Right == WriteRight && !op.Withdraw {
		t.leases.loseLock(t.id.Origin, lostLock{n.Ino, op.version})
	}
	return err
}

// unlessOusted gives a new or revived inode its name in the usual way, or sets it aside.
func (t *txn) unlessOusted(n Inode, at Link, usual func(Link) error) error {
	if !t.late || !n.IsRegular() || !validName(at.Name) {
		return usual(at)
	}
	switch ousted, err := t.ousted(at.Dir); {
	case err != nil:
		return err
	case ousted:
		return t.setAside(at)
	}
	return usual(at)
}

// ousted reports whether another node has locked or changed a file in a
// directory, since the origin of a late op lost its lock on that.
func (t *txn) ousted(dir Ino) (bool, error) {
	for _, lost := range t.leases.all[t.id.Origin].lostLocks {
		n, err := t.Tree.record(lost.ino)
		locked, lockErr := t.lockedByOther(lost.ino)
		if err := errors.Join(unlessRefused(err), lockErr); err != nil {
			return false, err
		}
		changed := n.Version != lost.version && n.Version.Origin != t.id.Origin
		if err == nil && n.Parent == dir && (locked || changed) {
			return true, nil
		}
	}
	return false, nil
}
