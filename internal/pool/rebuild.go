package pool

import (
	"context"
	"errors"
	"maps"
	"math"
	"time"

	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// The rest between two rebuilds is several times what the second will take, so
	// they use a small share of a core however many ops wait.
	restPerOp = 200 * time.Microsecond
	minRest   = 10 * time.Millisecond
	// oldBaseLife is how long a view stays on an old state when there is no news. That
	// keeps the database from freeing space, and a restart from resuming the view.
	oldBaseLife = 30 * time.Second

	// maxLaidLocked is how many ops a rebuild may lay while calls wait for it.
	maxLaidLocked = 128
	// minDeadOps is how many committed ops a view keeps rather than be rebuilt for them.
	minDeadOps = 1024
)

var errOvertaken = errors.New("every op has committed meanwhile")

// nextRebuild reports whether the view is to be rebuilt, and when. Own ops that commit
// as foreseen change nothing that it shows. It sheds them when they are half of it, so
// draining a pool lays each op about once more.
func (p *Pool) nextRebuild(last time.Time) (at time.Time, wanted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	v := p.view
	if v == nil {
		return at, false
	}
	waiting := p.waiting()
	rest := max(time.Duration(waiting)*restPerOp, minRest)
	if v.news != p.news || v.ops-waiting >= max(waiting, minDeadOps) {
		return last.Add(rest), true
	}
	if expiry := v.passedAt.Add(oldBaseLife); expiry.After(last) {
		last = expiry
	}
	return last.Add(rest), !v.passedAt.IsZero()
}

// builder lays ops on a view that nobody reads yet.
type builder struct {
	p     *Pool
	view  *view
	from  Vector     // the ops that its base has
	known Vector     // those that have been shown before
	moved []meta.Ino // by the others
}

func (p *Pool) newBuilder(v *view) (b *builder, all Vector) {
	b, all = &builder{p: p, view: v, from: Vector{}}, Vector{}
	for origin, r := range p.runs {
		b.from[origin], all[origin] = r.applied, r.last
	}
	return b, all
}

// left returns those of some ops that are still to be laid, and about how many they are.
func (b *builder) left(through Vector) (left merge, ops uint64) {
	for origin, last := range through {
		if c := b.p.cursorIn(origin, max(b.from[origin], b.view.laid[origin]), last); c.read < c.through {
			left, ops = append(left, c), ops+c.through-c.read
		}
	}
	return left, ops
}

// lay goes on until it is done, or stop fails.
func (b *builder) lay(left merge, stop func() error) error {
	return left.each(func(e *Entry) error {
		if err := stop(); err != nil {
			return err
		}
		trial, err := b.view.try(e)
		if err != nil {
			return err
		}
		if ino := e.moved(); ino != 0 && e.Op.Seq > b.known[e.Origin] {
			b.moved = append(b.moved, ino)
		}
		return b.p.take(b.view, e, trial)
	})
}

// finish lays the last ops under the pool's lock, and shows the view.
func (b *builder) finish(left merge) error {
	if err := b.lay(left, func() error { return nil }); err != nil {
		b.p.discard(b.view)
		return err
	}
	if b.view.forte != b.p.forte {
		b.view.passedAt = time.Now()
	}
	b.p.show(b.view)
	for _, ino := range b.moved {
		b.p.cfg.Blobs.Moved(ino)
	}
	return nil
}

// rebuild makes a view of the present state beside the one in use. Before it takes
// that one's place it catches up with it, so it lacks nothing that has been shown.
func (p *Pool) rebuild(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waiting() >= p.set.limits.slowViewOps && p.set.opts.Room() != nil {
		return nil // for now: a second large view would take the space that commits need
	}
	old := p.view
	b, all := p.newBuilder(p.newView())
	b.known = maps.Clone(old.laid)
	stop := func() error {
		if old.replaced.Load() {
			return errOvertaken
		}
		return ctx.Err()
	}
	left, ops := b.left(all)
	for before := uint64(math.MaxUint64); ; {
		// A writer that is as fast as this has to wait for it in the end.
		if ops <= maxLaidLocked && before != math.MaxUint64 || ops >= before {
			return b.finish(left)
		}
		p.mu.Unlock()
		err := b.lay(left, stop)
		p.mu.Lock()
		if err == nil {
			err = stop()
		}
		if err != nil {
			if p.discard(b.view); errors.Is(err, errOvertaken) {
				return nil
			}
			return err
		}
		before = ops
		left, ops = b.left(old.laid)
	}
}

// openView makes the first view, from a checkpoint if there is one for this state.
func (p *Pool) openView() error {
	var best checkpoint
	var editions []uint64
	chosen := -1
	err := scan(p.db, checkpoints.key(p.id), func(key, value []byte) error {
		var k checkpoint
		if editions = append(editions, keyNumber(key, 1)); len(value) == 0 {
			return nil
		}
		err := decode(key, value, k.code)
		if p.cfg.View != nil && k.forte == p.forte && k.ops > best.ops {
			best, chosen = k, len(editions)-1
		}
		return err
	})
	if err != nil {
		return err
	}
	for i, edition := range editions {
		if i != chosen {
			p.garbage = append(p.garbage, edition)
			p.ring(p.untidy)
		}
	}
	if p.cfg.View == nil {
		return nil
	}
	v := p.newView()
	if chosen >= 0 {
		v.checkpoint, v.edition = best, editions[chosen]
		v.Spill = kv.ResumeSpill(v.base, p.db, scratch.key(p.id, v.edition))
	}
	b, all := p.newBuilder(v)
	left, _ := b.left(all)
	return b.finish(left)
}
