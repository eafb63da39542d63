package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/meta"
)

// mode is all that a strong mount (strong.go), one without leases (leaseless.go) and an
// eventual one (eventual.go) do differently in a container. A Container has its mode's
// methods as its own.
type mode interface {
	reader
	writer
	locker

	// start makes the view whole, and closes Container.started.
	start(ctx context.Context) error
	// chores run in each shift once the container has started, and owes reports
	// whether they have something to do.
	chores() []chore
	owes() bool
	// leans reports whether calls rely on the log, and so on a session and a quorum.
	leans() bool
	// stop commits what it can, for a node that is stopping.
	stop(ctx context.Context) error
}

type chore func(context.Context) error

// reader is how fresh a read is.
type reader interface {
	look(ctx context.Context, at target) (Answer, error)
	// confirm comes before a file or a directory is opened. It returns ErrStale if the
	// caller has come there by names, or with attributes, that were out of date.
	confirm(ctx context.Context, ino meta.Ino) error
	// leasedTree must be called with one of the view's locks.
	leasedTree() leased
	// basis returns the committed state under the view, and each origin's last op that
	// is laid over it. It needs the view's lock.
	basis() (meta.Forte, []meta.OpID, error)
	// opening is told of a handle before its first use, and may refuse it.
	opening(h *Handle, n meta.Inode) error
}

// writer is when a change is accepted.
type writer interface {
	// submit is the way of every change. It returns when the caller may be answered,
	// with the op that made the change. Its two halves are issue and outcome.
	submit(ctx context.Context, change meta.Change) (*ticket, error)
	// issue numbers an op and queues it.
	issue(ctx context.Context, t *ticket) error
	// outcome returns an op's result when its caller may have it. After an error
	// that is no meta.Refusal, the op may still commit.
	outcome(ctx context.Context, t *ticket) error
	// request queues a meta.Request, which gives the ticket its number, and returns once
	// the view has its outcome.
	request(ctx context.Context, t *ticket) error
	// tell commits an op about this node's session.
	tell(ctx context.Context, change meta.Change) error
	// transfer renames a file out of the container.
	transfer(ctx context.Context, op meta.Rename, terms terms) error
	// persist is fsync(2) for the ops so far.
	persist(ctx context.Context) error
}

// locker is how far locks reach. They change by submit.
type locker interface {
	// beLive waits until this node can keep a lock.
	beLive(ctx context.Context) error
	// locks returns a file's, and the lockTerm.
	locks(ino meta.Ino) (meta.Locks, uint64, error)
	// lockTerm changes when this node's locks are lost.
	lockTerm() uint64
}
