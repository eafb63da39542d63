package volume

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// minTransferAttempts are made however long they take. One may be aborted only
// because its Depart was queued behind a long upload.
const minTransferAttempts = 3

// terms are what a rename by path adds to a transfer.
type terms struct {
	request meta.RequestID
	meta.Conditions
}

// transfer renames a file out of this container. Its steps are those of a
// meta.Transfer; if this node stops short, any other takes the rest (doubts.go).
func (m strong) transfer(ctx context.Context, op meta.Rename, terms terms) error {
	c := m.c
	to, err := c.v.started(ctx, op.ToDir.Container())
	if err != nil {
		return err
	}
	if err := disk.Room(c.cfg.Disk, 0); err != nil {
		return err
	}
	deadline := time.Now().Add(c.cfg.Timeout)
	for attempt := 0; attempt < minTransferAttempts || time.Now().Before(deadline); attempt++ {
		began := time.Now()
		if err := c.tryTransfer(ctx, to, op, terms); !errors.Is(err, meta.ErrMovedOn) && !errors.Is(err, meta.ErrInDoubt) {
			return err
		}
		// Two renames that cross abort each other, for as long as they keep in step.
		if err := wait.For(ctx, rand.N(1+min(2*time.Since(began), resendDelay))); err != nil {
			return err
		}
	}
	return ErrTimeout // the file keeps changing
}

func (c *Container) tryTransfer(ctx context.Context, to *Container, op meta.Rename, terms terms) error {
	if terms.request != (meta.RequestID{}) {
		if _, done, err := c.receipt(terms.request); done || err != nil {
			return err
		}
	}
	subject, err := strong{c}.look(ctx, target{dir: op.FromDir, name: op.FromName})
	if err != nil {
		return err
	}
	victim, err := to.entry(ctx, op.ToDir, op.ToName)
	if err != nil {
		return err
	}
	if err := c.v.publishForName(ctx, subject.Ino, victim.Ino != 0); err != nil {
		return err
	}
	defer c.promises.withhold(subject.Ino)()
	defer to.promises.withhold(subject.Ino)()
	prepare, err := read(c, func(t meta.Tree) (*meta.Prepare, error) { return t.Prepare(op, c.view.standing.sessions) })
	if err != nil {
		return err
	} else if prepare.Image.Inode.Ino != subject.Ino {
		return meta.ErrMovedOn
	} else if terms.Check(prepare.Image.Inode) != nil {
		return errUnfit
	}
	// Its blobs need not all be on this node, so they cannot be checked after a crash.
	if err := c.blobs.Sync(); err != nil {
		return err
	}

	err = c.carryOut(ctx, to, prepare, terms.request)
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		// It may yet happen, and the kernel is told that it has not. That has both
		// directories locked until this call returns.
		go func() {
			_ = c.v.expire(c.life,
				promise{dir: op.FromDir, name: op.FromName, ino: subject.Ino}, promise{dir: op.ToDir, name: op.ToName, ino: victim.Ino})
		}()
	}
	return err
}

// carryOut returns nil if the file has been renamed, and a meta.Refusal if it never will be.
func (c *Container) carryOut(ctx context.Context, to *Container, prepare *meta.Prepare, request meta.RequestID) error {
	t, err := to.submit(ctx, prepare)
	if err != nil {
		return err
	}
	open, err := committed(to, meta.Tree.Transfers)
	i := slices.IndexFunc(open, func(tr meta.Transfer) bool { return tr.ID.Op == meta.OpID{Origin: c.cfg.Self, Seq: t.op.Seq} })
	if err != nil || i < 0 {
		return cmp.Or(err, error(meta.ErrMovedOn)) // another node has given it up
	}
	tr := open[i]

	_, refusal := strong{c}.submitFor(ctx, request, tr.Depart())
	if _, refused := errors.AsType[meta.Refusal](refusal); refusal != nil && !refused {
		return refusal
	}
	// Only the verdict tells: a Depart that comes back as an orphan does nothing.
	verdict, err := c.v.verdict(ctx, tr, 0)
	if err == nil {
		err = to.finish(ctx, tr, verdict)
	}
	if err != nil || !meta.Commits(verdict) {
		return cmp.Or(err, refusal, error(meta.ErrMovedOn))
	}
	c.v.found(tr.To.Ino, to)
	return nil
}
