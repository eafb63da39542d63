package meta

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// Node 2 is cut off in a transaction on d/db, and node 1 may go on with that file.
func TestALateJournalDoesNotTakeItsNameAfterATakeover(t *testing.T) {
	for _, test := range []struct {
		name, start, meanwhile, late, want string
		lockIsLate, stillLocked            bool
	}{
		{name: "a new one", meanwhile: "edit d/db 2", late: "put d/j 3", want: "d/ d/db=2 d/j@n=3!"},
		{name: "one that was removed", start: "put d/j 1", meanwhile: "edit d/db 2; rm d/j", late: "edit d/j 3", want: "d/ d/db=2 d/j@n=3!"},
		{name: "the lock never committed", lockIsLate: true, meanwhile: "edit d/db 2", late: "put d/j 3", want: "d/ d/db=2 d/j@n=3!"},
		{name: "the other is still at work", stillLocked: true, late: "put d/j 3", want: "d/ d/db=1 d/j@n=3!"},
		{name: "a whole transaction", meanwhile: "edit d/db 2", late: "put d/j 3; edit d/db 4; rm d/j", want: "d/ d/db=2 d/db@n=4!"},
		{name: "nobody took over", late: "edit d/db 2; put d/j 3", want: "d/ d/db=2 d/j=3"},
		{name: "nor from a late lock", lockIsLate: true, late: "edit d/db 2; put d/j 3", want: "d/ d/db=2 d/j=3"},
		{name: "another directory", meanwhile: "edit d/db 2", late: "put j 3", want: "d/ d/db=2 j=3"},
		{name: "a save by renaming", start: "put d/f 1", meanwhile: "edit d/db 2", late: "save d/f 3", want: "d/ d/db=2 d/f=3"},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := diverge(t, "mkdir d; put d/db 1;"+test.start, "", "")
			db := must(c.Resolve("d/db")).Ino
			lock := func(right Right) Change { return &SetLock{Ino: db, Lock: Lock{Right: right, End: LockEnd}} }

			c.take(2, Root, WriteRight)
			if !test.lockIsLate {
				c.want(nil, 2, lock(WriteRight))
			}
			b := &away{c: c, node: 2, term: c.session(2).Term, view: kv.NewOverlay(nil)}
			c.store.CopyTo(b.view)
			b.Tree, b.try = Tree{b.view}, b.ahead
			if test.lockIsLate {
				op := c.op(2, lock(WriteRight))
				trial := must(Try(b.view, must(c.Sessions()), 2, op))
				trial.Writes.CopyTo(b.view)
				op.Change, op.Ahead = trial.Expecting(op.Change), true
				b.ops = append(b.ops, op)
			}
			b.run(test.late)
			c.expire(2, c.session(2).Beats)

			c.beat(1)
			c.want(nil, 1, lock(WriteRight))
			if !test.stillLocked {
				a := c.leave(1).run(test.meanwhile)
				a.send(len(a.ops))
			}
			b.send(len(b.ops))
			shows(t, c.Tree, test.want)
			c.check()

			if c.ops(2, &Yield{}); c.session(2).lostLocks != nil {
				t.Errorf("its late ops are in, and the session still has %v", c.session(2).lostLocks)
			}
		})
	}
}
