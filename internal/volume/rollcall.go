package volume

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// rollCallPatience is how long a roll call waits for a node, and latePatience for one
	// that has yet to answer the last.
	rollCallPatience = 5 * time.Second
	latePatience     = 500 * time.Millisecond
)

// callRoll has the nodes log their footholds, and waits a little for them. It returns those
// that have said instead, in the top container, that they do not follow this one. Only a
// fresh answer counts: a node may have begun to follow since its last, and have gone away.
func (c *Container) callRoll(ctx context.Context, members []ident.Node) (excused []ident.Node, _ error) {
	unanswered := func(t meta.Tree) ([]ident.Node, error) { return t.Unanswered(members) }
	late, lateErr := committed(c, meta.Tree.Laggards)
	silent, err := committed(c, unanswered)
	late = slices.DeleteFunc(late, func(n ident.Node) bool { return !slices.Contains(silent, n) })
	top, asked := c.v.find(ident.Top), meta.Register{Called: math.MaxUint64}
	if err = cmp.Or(lateErr, err); err == nil && top != c && len(silent) > 0 {
		if err = top.chore(ctx, top.view.generation.Load(), &meta.RollCall{}); err == nil {
			asked, err = committed(top, meta.Tree.Register)
		}
	}
	if err == nil {
		err = c.chore(ctx, c.view.generation.Load(), &meta.RollCall{})
	}
	for began := time.Now(); err == nil; {
		moved, patience, awaited := c.v.moved.Next(), latePatience, false
		ignoring, ignoringErr := committed(top, func(t meta.Tree) ([]ident.Node, error) { return t.Ignoring(c.id, asked.Called) })
		silent, err = committed(c, unanswered)
		excused = nil
		for _, n := range silent {
			if slices.Contains(ignoring, n) {
				excused = append(excused, n)
			} else if awaited = true; !slices.Contains(late, n) {
				patience = rollCallPatience
			}
		}
		if err = cmp.Or(ignoringErr, err); !awaited || time.Since(began) >= patience || err != nil {
			break
		}
		err = wait.ForOr(ctx, patience-time.Since(began), moved)
	}
	return excused, err
}

// likelyExcused returns those that a roll call would excuse if nothing had changed since the
// top container's last.
func (c *Container) likelyExcused() ([]ident.Node, error) {
	return committed(c.v.find(ident.Top), func(t meta.Tree) ([]ident.Node, error) {
		r, registerErr := t.Register()
		nodes, err := t.Ignoring(c.id, r.Called)
		return nodes, cmp.Or(registerErr, err)
	})
}
