package volume

import (
	"cmp"
	"context"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// strong answers under a lease, or else by the log. Its reads are in look.go, and its
// changes in submit.go.
type strong struct{ c *Container }

func (m strong) start(ctx context.Context) error {
	c := m.c
	if err := c.startOutbox(ctx); err != nil {
		return err
	}
	// This takes up leases from before a restart, and ends the locks. The top
	// container also learns the node's name.
	if now := c.cfg.Uptime(); c.session().Live || c.id == ident.Top {
		c.use.touch(now)
		c.beat(nil, 0, now)
	}
	return nil
}

// startOutbox lets calls in. The replica is not synced as it goes, so after a crash it
// can be behind ops that have left the outbox; only once it has caught up do the
// two make a whole view, and say which numbers are unused.
func (c *Container) startOutbox(ctx context.Context) error {
	if err := c.awaitQuorum(ctx); err != nil {
		return err
	}
	if err := c.succeedPool(ctx); err != nil {
		return err
	}
	if err := c.releaseUnsent(); err != nil {
		return err
	}
	return c.layOutbox()
}

func (c *Container) layOutbox() error {
	c.order.Lock()
	defer c.order.Unlock()
	for _, t := range c.outbox.pending() {
		if !t.op.Ahead {
			c.awaited = append(c.awaited, t)
		}
	}
	overlay, late, err := c.replay(&c.view.state, c.view.standing.sessions)
	if err != nil {
		return err
	}
	c.view.mu.Lock()
	defer c.view.mu.Unlock()
	c.view.overlay = overlay
	c.firstSeq, _ = c.outbox.next()
	c.stand(c.view.standing.sessions, late)
	close(c.started)
	return nil
}

func (m strong) chores() []chore {
	return []chore{m.c.outbox.keepSynced, m.c.ship, m.c.releaseSpent, m.c.answerRecalls}
}

func (m strong) owes() bool { return m.c.session().Recall() != 0 || m.c.owesWord() }
func (strong) leans() bool  { return true }

// stop also gives up the node's leases and locks, so that nobody waits for them.
func (m strong) stop(ctx context.Context) error {
	return cmp.Or(m.c.drain(ctx), m.c.resign(ctx))
}

func (c *Container) resign(ctx context.Context) error {
	if own := c.session(); !wait.Closed(c.started) || own.Alone || !own.Live {
		return nil
	}
	return c.tell(ctx, &meta.Resign{})
}

func (strong) confirm(context.Context, meta.Ino) error { return nil }
func (strong) opening(*Handle, meta.Inode) error       { return nil }
func (m strong) persist(ctx context.Context) error     { return m.c.drain(ctx) }
func (m strong) lockTerm() uint64                      { return m.c.session().Term }

func (m strong) locks(ino meta.Ino) (ls meta.Locks, ownTerm uint64, err error) {
	ls, err = read(m.c, func(t meta.Tree) (meta.Locks, error) {
		ownTerm = m.c.view.standing.own.Term
		return t.Locks(ino, m.c.view.standing.sessions)
	})
	return ls, ownTerm, err
}
