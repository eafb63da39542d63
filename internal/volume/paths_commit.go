package volume

import (
	"cmp"
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// commit has the log decide. All that the view adds is a guess of how much is missing,
// and the base of an Append: a wrong one costs another attempt.
func (e *errand) commit(ctx context.Context) (meta.Receipt, error) {
	c := e.from.c
	request := &meta.Request{
		Method: methods[e.Verb], Path: e.from.path, NewPath: e.to.path, Conditions: e.conditions(),
		Over: e.over.Edition(), Onto: e.onto, Since: e.from.index,
	}
	if e.Verb <= bypath.Mkdir {
		request.Makes = uint64(max(e.from.Missing(), 1))
	}
	t := &ticket{op: meta.Op{Change: request, Request: meta.RequestID(e.ID)}}
	var err error
	if request.Recipe, err = e.fill(ctx, t); err == nil && e.Verb == bypath.Mkdir {
		err = disk.Room(c.cfg.Disk, 0)
	}
	if err != nil {
		return meta.Receipt{}, err
	}
	if err = c.request(ctx, t); t.op.Seq != 0 {
		e.handOver()
	}
	if errors.Is(err, meta.ErrNotFound) && request.Makes > 0 {
		err = ErrStale // its container is being removed
	}
	if err != nil {
		return meta.Receipt{}, err
	}
	receipt, found, err := c.receipt(t.op.Request)
	if !found {
		return receipt, cmp.Or(err, ErrStale) // a failover has taken it back
	}
	if c.cfg.Eventual {
		err = e.showInMount(ctx)
	}
	return receipt, err
}

// receipt returns that of a request which has committed.
func (c *Container) receipt(id meta.RequestID) (r meta.Receipt, found bool, err error) {
	err = c.replica.Read(func(t meta.Tree) error {
		r, found, err = t.Receipt(id)
		return err
	})
	return r, found, err
}

// request needs no lease, and no place among the awaited ops: the log takes it only
// where this node has no lease either.
func (m strong) request(ctx context.Context, t *ticket) error {
	c := m.c
	if c.reach.cutOff.Load() {
		return ErrTimeout
	}
	if err := c.awaitRoom(ctx); err != nil {
		return err
	}
	if err := c.enqueueTicket(t); err != nil {
		return err
	}
	if err := c.await(ctx, t.done); err != nil {
		return err
	}
	if errors.Is(t.err, meta.ErrLeased) || errors.Is(t.err, meta.ErrInDoubt) {
		return cmp.Or(c.until(ctx, func() (<-chan struct{}, error) { return c.hindrance(t.op) }), t.err)
	}
	return t.err
}

// hindrance returns what a request had better wait for, before it is made again.
func (c *Container) hindrance(op meta.Op) (wait <-chan struct{}, err error) {
	changed := c.replica.Changed()
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	tree, sessions := meta.Tree{Reader: &c.view.state}, c.view.standing.sessions
	trial, err := meta.Try(tree.Reader, sessions, c.cfg.Self, op)
	if errors.Is(err, meta.ErrInDoubt) {
		return changed, nil
	} else if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return nil, err
	}
	if recalling, err := tree.Recalling(sessions, trial); !recalling || err != nil {
		return nil, err
	}
	return changed, nil
}

// request queues nothing while there is no quorum, like tell.
func (m eventual) request(ctx context.Context, t *ticket) error {
	c := m.c
	if !c.inReach() {
		if err := c.barrier(ctx); err != nil {
			return err
		}
	}
	op, outcome, err := c.pool.EnqueueFor(t.op.Request, t.op.Change, t.content())
	if err != nil {
		return err
	}
	t.op = op
	err = c.outcomeInPool(ctx, outcome)
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return err
	}
	return cmp.Or(c.showCommitted(ctx), err)
}

// errUnfit is meta.ErrMovedOn for a transfer that is not to be tried again.
var errUnfit = errors.New("the file does not meet the conditions")

// cross renames a file into another container. Its receipt is that of the Depart.
func (e *errand) cross(ctx context.Context) (meta.Receipt, error) {
	from, to, id := e.from, e.to, meta.RequestID(e.ID)
	if err := cmp.Or(from.c.overtake(ctx, from.path), to.c.overtake(ctx, to.path), e.find(ctx)); err != nil {
		return meta.Receipt{}, err
	} else if e.from.c != from.c || e.to.c != to.c {
		return meta.Receipt{}, meta.ErrOutdated
	}
	from, to = e.from, e.to
	if receipt, found, err := from.c.receipt(id); found || err != nil {
		return receipt, cmp.Or(err, to.c.overtake(ctx, to.path))
	}
	err := cmp.Or(e.conditions().Check(e.over), from.Err())
	if err == nil && to.Rest != "" {
		err = to.Err()
	}
	if err != nil {
		return meta.Receipt{}, err
	}
	rename := meta.Rename{FromDir: from.Dir(), FromName: from.Name, ToDir: to.Dir(), ToName: to.Name}
	if e.IfAbsent {
		rename.Mode = meta.NoReplace
	}
	err = from.c.transfer(ctx, rename, terms{id, e.conditions()})
	if receipt, found, _ := from.c.receipt(id); found { // perhaps through another node, meanwhile
		return receipt, cmp.Or(to.c.overtake(ctx, to.path), e.v.expire(ctx, e.names()...))
	} else if errors.Is(err, errUnfit) {
		err = meta.ErrMovedOn
	}
	return meta.Receipt{}, cmp.Or(err, ErrStale)
}

// names returns those that the errand changes, as a kernel may have been told of them.
func (e *errand) names() (names []promise) {
	for _, at := range [...]stop{e.from.stop, e.to.stop} {
		if len(at.Dirs) > 0 {
			names = append(names, promise{dir: at.Dir(), name: at.Name, isDir: at.Entry.IsDir(), ino: at.Entry.Ino})
		}
	}
	return names
}
