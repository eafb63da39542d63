package volume

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// An Append builds on the version that its node saw, and is made again if another got in
// first. So Appends to one file take turns: within a node, or all but one would lose each
// round, and between nodes, or one that is far from the log would lose every round.

const (
	// lossesForTurn spares nodes that seldom lose from waiting for each other.
	lossesForTurn = 2
	// turnLasts is enough for a few of the longest round trips. It is what the others
	// lose if a caller has given up.
	turnLasts     = 3 * time.Second
	maxContenders = 256
)

// pathTurns has a turn for each path that somebody holds or waits for.
type pathTurns struct {
	mu     sync.Mutex
	byPath map[string]*pathTurn
}

type pathTurn struct {
	turn
	users int
}

func (ts *pathTurns) do(ctx context.Context, path string, do func() error) error {
	ts.mu.Lock()
	t := ts.byPath[path]
	if t == nil {
		t = &pathTurn{turn: newTurn()}
		ts.byPath[path] = t
	}
	t.users++
	ts.mu.Unlock()
	defer func() {
		ts.mu.Lock()
		defer ts.mu.Unlock()
		if t.users--; t.users == 0 {
			delete(ts.byPath, path)
		}
	}()
	return t.do(ctx, do)
}

// contenders are the Appends that a container's log has turned back, in the order of their first
// loss. Every node learns of them from the log, and lets the first go first. That is only a
// courtesy: nothing breaks if a node misses some, as in a snapshot.
type contenders struct {
	mu   sync.Mutex
	list []contender
}

type contender struct {
	id     meta.RequestID
	path   string
	losses int
	until  time.Duration // on the uptime clock
}

// observe is for a command that has just been applied to a state.
func (l *contenders) observe(state meta.Tree, cmd meta.Command, now time.Duration) error {
	for _, op := range cmd.Ops {
		if request, is := op.Change.(*meta.Request); is && request.Method == meta.Append {
			_, answered, err := state.Receipt(op.Request)
			if err != nil {
				return err
			}
			l.note(op.Request, request.Path, answered, now)
		}
	}
	return nil
}

func (l *contenders) note(id meta.RequestID, path string, answered bool, now time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list = slices.DeleteFunc(l.list, func(other contender) bool { return other.until <= now })
	switch i := slices.IndexFunc(l.list, func(other contender) bool { return other.id == id }); {
	case i < 0 && !answered && len(l.list) < maxContenders:
		l.list = append(l.list, contender{id, path, 1, now + turnLasts})
	case i < 0:
	case !answered:
		l.list[i].losses, l.list[i].until = l.list[i].losses+1, now+turnLasts
	default:
		l.list = slices.Delete(l.list, i, i+1)
		for ; i < len(l.list); i++ {
			if l.list[i].path == path { // it has been waiting
				l.list[i].until = now + turnLasts
			}
		}
	}
}

// ahead returns for how much longer it is another Append's turn.
func (l *contenders) ahead(id meta.RequestID, path string, now time.Duration) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.list, func(other contender) bool {
		return other.path == path && other.losses >= lossesForTurn && other.until > now
	})
	if i < 0 || l.list[i].id == id {
		return 0
	}
	return l.list[i].until - now
}

// giveWay fails with meta.ErrOutdated, after a wait, if it is not the errand's turn.
func (e *errand) giveWay(ctx context.Context) error {
	c := e.from.c
	changed := c.replica.Changed()
	delay := c.contenders.ahead(meta.RequestID(e.ID), e.from.path, c.cfg.Uptime())
	if delay == 0 {
		return nil
	}
	if err := wait.ForOr(ctx, delay, changed); err != nil {
		return err
	}
	return meta.ErrOutdated
}
