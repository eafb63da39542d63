package meta

import (
	"errors"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// lockable returns a container in which three live nodes hold no leases, and a file.
func lockable(t failer) (*container, Ino) {
	c := newContainer(t)
	f := c.create(Root, "f", TypeRegular)
	c.ops(1, &Share{}, &Resign{})
	for node := range ident.Node(3) {
		c.beat(node + 1)
	}
	return c, f
}

func (c *container) locks(f Ino) Locks { return must(c.Locks(f, must(c.Sessions()))) }

func whole(node ident.Node, right Right, waiting bool) Lock {
	return Lock{Node: node, Right: right, End: LockEnd, Waiting: waiting}
}

func TestLocksAgainstATableOfBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, f := lockable(t)
		var held [3][12]Right
		for range 40 {
			who, right := rapid.IntRange(0, 2).Draw(t, "who"), Right(rapid.IntRange(0, 2).Draw(t, "right"))
			start := rapid.Uint64Range(0, 11).Draw(t, "start")
			want := Lock{Right: right, Start: start, End: rapid.Uint64Range(start, 11).Draw(t, "end")}
			var refusal error
			next := held
			for at := want.Start; at <= want.End; at++ {
				next[who][at] = right
				if right.Excludes(held[(who+1)%3][at]) || right.Excludes(held[(who+2)%3][at]) {
					refusal = ErrLocked
				}
			}
			if c.want(refusal, ident.Node(who+1), &SetLock{Ino: f, Lock: want}); refusal == nil {
				held = next
			}
			var got [3][12]Right
			for _, l := range c.locks(f) {
				for at := l.Start; at <= l.End; at++ {
					got[l.Node-1][at] += l.Right
				}
			}
			if got != held {
				t.Fatalf("locks %+v, want %v", c.locks(f), held)
			}
		}
	})
}

func TestWaitersAreServedInTurn(t *testing.T) {
	c, f := lockable(t)
	set := func(l Lock) { c.want(nil, l.Node, &SetLock{Ino: f, Lock: l}) }
	for _, node := range []ident.Node{1, 3, 2} {
		set(whole(node, WriteRight, true))
	}
	for _, turn := range [][2]ident.Node{{1, 3}, {3, 2}, {2, 1}} {
		set(whole(turn[0], NoRight, false))
		set(whole(turn[0], WriteRight, true))
		if !c.locks(f).Holds(whole(turn[1], WriteRight, false)) {
			t.Fatalf("after node %d: %+v", turn[0], c.locks(f))
		}
	}
}

func TestTwoUpgradesDeadlock(t *testing.T) {
	for flock, want := range map[bool]error{false: ErrDeadlock, true: nil} {
		c, f := lockable(t)
		var err error
		for _, l := range []Lock{whole(1, ReadRight, true), whole(2, ReadRight, true), whole(1, WriteRight, true), whole(2, WriteRight, true)} {
			l.Flock = flock
			err = c.do(l.Node, &SetLock{Ino: f, Lock: l})
		}
		if !errors.Is(err, want) {
			t.Errorf("flock %v: %v", flock, err)
		}
	}
}

func TestLocksEndWithTheirHolder(t *testing.T) {
	for how, end := range map[string]func(*container){
		"expiry": func(c *container) { c.expire(1, c.session(1).Beats) },
		"restart": func(c *container) {
			c.commit(Command{Origin: 1, Beat: Beat{Nonce: 1, FirstSeq: must(c.Origin(1)).Seq + 1}}.Encode())
		},
	} {
		c, f := lockable(t)
		c.want(nil, 1, &SetLock{Ino: f, Lock: whole(1, WriteRight, false)})
		if end(c); len(c.locks(f)) != 0 {
			t.Errorf("after %s: %+v", how, c.locks(f))
		}
	}
}
