package meta

import (
	"errors"
	"math"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// MaxLocks is how many locks one file can have, held or waited for.
const MaxLocks = 1024

// LockEnd is the end of a lock that covers a file however long it gets.
const LockEnd = math.MaxInt64

// Locker is who holds a lock on a node. Locks of flock(2) and of fcntl(2) do not
// meet each other.
type Locker struct {
	Owner uint64
	Flock bool
}

// Lock is an advisory lock on the bytes from Start to End, inclusive. With
// NoRight it asks to unlock them.
type Lock struct {
	Node ident.Node
	Locker
	Right      Right
	Start, End uint64
	Pid        uint32
	Waiting    bool

	term, seq uint64 // of the op that asked for it
}

func (l *Lock) code(c *codec.Codec) {
	codec.Uint(c, &l.Node)
	codec.Uint(c, &l.Owner)
	c.Bool(&l.Flock)
	codec.Uint(c, &l.Right)
	codec.Uint(c, &l.Start)
	codec.Uint(c, &l.End)
	c.Require(l.Right <= WriteRight && l.Start <= l.End && l.End <= LockEnd)
	codec.Uint(c, &l.Pid)
	c.Bool(&l.Waiting)
	codec.Uint(c, &l.term)
	codec.Uint(c, &l.seq)
}

// SameHolder reports whether two locks are of one holder.
func (l Lock) SameHolder(o Lock) bool { return l.Node == o.Node && l.Locker == o.Locker }

func (l Lock) overlaps(o Lock) bool { return l.Start <= o.End && o.Start <= l.End }

// blocks reports whether l is held, and keeps o from being.
func (l Lock) blocks(o Lock) bool {
	return !l.Waiting && l.Flock == o.Flock && !l.SameHolder(o) && l.overlaps(o) && l.Right.Excludes(o.Right)
}

// Locks are those of one file. The ones that are waited for are in their order.
type Locks []Lock

func (ls *Locks) code(c *codec.Codec) { codec.Slice(c, (*[]Lock)(ls), (*Lock).code) }

// Locks returns a file's. A lock ends with its node's term, and with the process
// that took it; the records of such locks are passed over.
func (t Tree) Locks(ino Ino, all Sessions) (ls Locks, err error) {
	err = t.readOptional(locks.key(uint64(ino)), ls.code)
	return slices.DeleteFunc(ls, func(l Lock) bool { return !all[l.Node].keeps(l.term, l.seq) }), err
}

// keeps reports whether a node still has the locks that it had at one of its ops.
func (s Session) keeps(term, seq uint64) bool { return term == s.Term && seq >= s.firstSeq }

// Blocker returns a lock that is in the way of one.
func (ls Locks) Blocker(want Lock) (Lock, bool) {
	if i := slices.IndexFunc(ls, func(l Lock) bool { return l.blocks(want) }); i >= 0 {
		return ls[i], true
	}
	return Lock{}, false
}

// Waits reports whether a request is in the queue.
func (ls Locks) Waits(want Lock) bool { return slices.ContainsFunc(ls, want.isWaitedFor) }

func (l Lock) isWaitedFor(o Lock) bool {
	return o.Waiting && o.SameHolder(l) && o.Right == l.Right && o.Start == l.Start && o.End == l.End
}

// Holds reports whether a request has been granted.
func (ls Locks) Holds(want Lock) bool {
	return slices.ContainsFunc(ls, func(l Lock) bool {
		return !l.Waiting && l.SameHolder(want) && l.Right == want.Right && l.Start <= want.Start && want.End <= l.End
	})
}

// with returns the locks once a holder's range has been set as it wants: its
// other locks give way there, or join it if they are alike.
func (ls Locks) with(want Lock) (out Locks) {
	want.Waiting = false
	for _, l := range ls {
		switch {
		case l.Waiting || !l.SameHolder(want):
			out = append(out, l)
		case l.Right == want.Right && l.Start <= want.End+1 && want.Start <= l.End+1:
			want.Start, want.End = min(want.Start, l.Start), max(want.End, l.End)
		default:
			if before := l; l.Start < want.Start {
				before.End = min(l.End, want.Start-1)
				out = append(out, before)
			}
			if after := l; l.End > want.End {
				after.Start = max(l.Start, want.End+1)
				out = append(out, after)
			}
		}
	}
	if want.Right != NoRight {
		out = append(out, want)
	}
	return out
}

// served returns the locks once all who wait and can have theirs do, first come
// first. Left to race for it, a far node would never beat a near one.
func (ls Locks) served() Locks {
	for {
		i := slices.IndexFunc(ls, func(l Lock) bool {
			_, blocked := ls.Blocker(l)
			return l.Waiting && !blocked
		})
		if i < 0 {
			return ls
		}
		next := ls[i]
		ls = slices.Delete(ls, i, i+1).with(next)
	}
}

// deadlocks reports whether a request would wait for a holder who waits, through
// this file's locks, for the one who makes it.
func (ls Locks) deadlocks(want Lock) bool {
	reached := Locks{want}
	for i := 0; i < len(reached); i++ {
		for _, held := range ls {
			if !held.blocks(reached[i]) {
				continue
			}
			if held.SameHolder(want) {
				return true
			}
			for _, l := range ls {
				if l.Waiting && l.SameHolder(held) && !slices.Contains(reached, l) {
					reached = append(reached, l)
				}
			}
		}
	}
	return false
}

// SetLock takes, changes or frees a lock. It is refused with ErrLocked if another
// is in the way, unless the Lock is Waiting: it then joins the queue.
type SetLock struct {
	Ino  Ino
	Lock Lock
	// Withdraw only takes the request out of the queue.
	Withdraw bool
	// FirstSeq is Beat.FirstSeq, which may not have committed yet.
	FirstSeq uint64

	version OpID // of the file, if the op is Ahead
}

func (*SetLock) kind() kind { return kindSetLock }

func (op *SetLock) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	op.Lock.code(c)
	c.Bool(&op.Withdraw)
	codec.Uint(c, &op.FirstSeq)
	op.version.code(c)
}

func (op *SetLock) apply(t *txn) error {
	n, err := t.Inode(op.Ino)
	if t.late && errors.Is(err, ErrElsewhere) {
		return nil // the lock ended with its term
	} else if err != nil {
		return err
	}
	t.subject = n.seen()
	ls, err := t.Locks(op.Ino, t.leases.all)
	if err := errors.Join(err, op.noteLostLocks(t, n)); err != nil {
		return err
	}
	// No lease keeps other nodes' locks from expiring, or covers a file without a name.
	t.Uncertain = n.Home() == 0 && !t.leases.all[t.id.Origin].Alone ||
		slices.ContainsFunc(ls, func(l Lock) bool { return l.Node != t.id.Origin })
	want := op.Lock
	want.Node, want.term, want.seq = t.id.Origin, t.term, t.id.Seq
	ls = slices.DeleteFunc(ls, func(l Lock) bool { return l.Node == want.Node && l.seq < op.FirstSeq }).served()

	if ls, err = op.change(ls, want, t.leases.all[want.Node]); err != nil {
		if t.ahead {
			return nil // its node finds out from its term that the lock is lost
		}
		return err
	}
	if ls = ls.served(); len(ls) == 0 {
		t.Writes.Delete(locks.key(uint64(op.Ino)))
	} else {
		t.put(locks.key(uint64(op.Ino)), ls.code)
	}
	return nil
}

func (op *SetLock) change(ls Locks, want Lock, s Session) (Locks, error) {
	_, blocked := ls.Blocker(want)
	switch {
	case op.Withdraw:
		return slices.DeleteFunc(ls, want.isWaitedFor), nil
	case want.Right == NoRight && want.Start == 0 && want.End == LockEnd:
		return slices.DeleteFunc(ls, want.SameHolder), nil
	case want.Right != NoRight && (!s.Live || s.Term != want.term):
		return nil, ErrLockLost // nobody would see it expire
	case len(ls) >= MaxLocks:
		return nil, ErrTooManyLocks
	case !blocked:
		return ls.with(want), nil
	case !want.Waiting:
		return nil, ErrLocked
	case ls.Waits(want):
		return ls, nil
	case want.Flock: // as on Linux, a conversion lets go first
		return append(slices.DeleteFunc(ls, want.SameHolder), want), nil
	case ls.deadlocks(want):
		return nil, ErrDeadlock
	}
	return append(ls, want), nil
}

// lockedByOther reports whether another node holds a lock on a file.
func (t *txn) lockedByOther(ino Ino) (bool, error) {
	if t.eventual && t.index == 0 {
		return false, nil // a node that is away would never see the lock end
	}
	ls, err := t.Locks(ino, t.leases.all)
	return slices.ContainsFunc(ls, func(l Lock) bool { return !l.Waiting && l.Node != t.id.Origin }), err
}
