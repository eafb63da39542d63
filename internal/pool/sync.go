package pool

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// An op after a lull waits for gatherDelay, and those of a stream for syncDelay:
	// well within the second that a power loss may take.
	gatherDelay = 10 * time.Millisecond
	syncDelay   = 100 * time.Millisecond
	// retryDelay paces work that failed for a reason that may pass.
	retryDelay = time.Second
)

// Hurry says that somebody is waiting for the own ops so far to commit.
func (p *Pool) Hurry() { p.urgent.Ring() }

func (p *Pool) keepSynced(ctx context.Context) error {
	for next, full := time.Now(), false; ; {
		if err := p.issued.Wait(ctx); err != nil {
			return err
		}
		if err := wait.ForOr(ctx, max(time.Until(next), gatherDelay), p.urgent); err != nil {
			return err
		}
		next = time.Now().Add(syncDelay)
		switch err := p.Sync(); {
		case errors.Is(err, syscall.ENOSPC):
			p.stalled(err)
			p.issued.Ring()
			next, full = time.Now().Add(retryDelay), true
		case err != nil:
			return err
		case full:
			p.mu.Lock()
			p.stall, full = nil, false
			p.mu.Unlock()
		}
	}
}

// Sync makes the own ops so far durable, blobs first, and lets them leave the node.
func (p *Pool) Sync() error {
	p.syncing.Lock()
	defer p.syncing.Unlock()
	p.mu.Lock()
	through, done := p.ledger.seq, p.ledger.seq == p.synced || p.closed
	fresh := p.cursorIn(p.self, p.synced, through)
	p.mu.Unlock()
	if done {
		return nil
	}
	err := fresh.each(func(e *Entry) error {
		_, err := p.claim(e)
		return err
	})
	if err != nil {
		return err
	}
	if err := p.cfg.Blobs.Sync(); err != nil {
		return err
	}
	if err := p.mark(through); err != nil {
		return err
	}
	if err := p.db.Sync(); err != nil {
		return err
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	p.synced = max(p.synced, through)
	if _, exists := p.runs[p.self]; exists {
		p.signal()
		p.ring(p.loadable)
		p.set.announce(p.id)
	}
	return nil
}

// claim keeps an own op's blobs until it commits, and reports whether none is missing.
func (p *Pool) claim(e *Entry) (complete bool, err error) {
	need, ok := e.Need()
	if !ok {
		return true, nil
	}
	complete, err = p.cfg.Blobs.Claim(context.Background(), e.ID(), need)
	return complete || e.BlobsSynced, err
}

func (p *Pool) mark(through uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	ed := p.edit()
	ed.ledger.mark = through
	return ed.commit()
}

// recoverTail cuts the own ops at the first that reached the disk while its blobs did
// not. Such an op was never synced, so it has not left this node, nothing foreign
// builds on it, and its number is free again.
func (p *Pool) recoverTail() error {
	own, exists := p.runs[p.self]
	if p.synced = p.ledger.mark; !exists {
		p.synced = p.ledger.seq
		return nil
	}
	ed, dropped := p.edit(), 0
	err := p.cursorIn(p.self, p.ledger.mark, own.last).each(func(e *Entry) error {
		if dropped == 0 {
			if complete, err := p.claim(e); complete || err != nil {
				return err
			}
			ed.ledger.seq = e.Op.Seq - 1
		}
		ed.remove(e)
		dropped++
		return nil
	})
	if err != nil {
		return err
	}
	if dropped > 0 {
		p.set.opts.Log.Warn("the last changes before a crash had not wholly reached the disk, and are dropped", "container", p.id, "ops", dropped)
		own = ed.runs[p.self]
		own.last = ed.ledger.seq
		ed.runs[p.self] = own
		if err := p.voidCheckpoints(&ed.batch); err != nil {
			return err
		}
		if err := ed.commit(); err != nil {
			return err
		}
	}
	p.ring(p.issued)
	return p.db.Sync() // the process may have died between writing the mark and syncing it
}

func (p *Pool) voidCheckpoints(b *kv.Batch) error {
	return scan(p.db, checkpoints.key(p.id), func(key, _ []byte) error {
		b.Put(key, nil)
		return nil
	})
}
