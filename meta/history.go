package meta

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// The history of the cluster is the actions of all containers, in the order of
// their positions. Those are a function of the logs, so every node has the same one.
//
// An op commits with the stamp that its origin gave it or, if the container has
// got that far, with the container's next. So:
//
//   - each container's actions are in the order of its log;
//   - an action follows every committed one that its origin had seen, its own
//     and the graft of its container among them, and every epoch that it knew;
//   - a rename between containers is one action, at its decision. It follows what
//     the destination did before the Prepare, and precedes what it did after the
//     finish; what lies between does not depend on it;
//   - of two ops of one node in different containers, the second issued before the
//     first had committed, the first is first unless its stamp had to be raised.

// Horizon is how far a node knows the history.
type Horizon struct {
	// Final is the stamp up to which no action can ever be added.
	Final Stamp
	// Latest is the highest stamp of any container, and Behind are those that have
	// not reached it. A Command with that Stamp brings one up to it.
	Latest Stamp
	Behind []ident.Container
}

// Horizon finds the containers by their grafts. One that this node has not heard
// of can do nothing before its graft, which is past the horizon of its parent.
func (f *Forest) Horizon() (h Horizon, err error) {
	open := map[ident.Container]Stamp{}
	for queue := []ident.Container{ident.Top}; len(queue) > 0 && err == nil; queue = queue[1:] {
		if f.ignores(queue[0]) {
			continue
		}
		err = f.Read(queue[0], func(t Tree) error {
			in, infoErr := t.info()
			now, stampErr := t.Stamp()
			children, err := t.Grafts()
			for _, g := range children {
				if g.State == GraftMade || g.State == GraftPruned && f.Find(g.Container) != nil {
					queue = append(queue, g.Container)
				}
			}
			if h.Latest = h.Latest.Max(now); !in.Sealed {
				open[queue[0]] = now
			}
			return errors.Join(infoErr, stampErr, err)
		})
	}
	h.Final = h.Latest
	for c, now := range open {
		if now != h.Latest {
			h.Behind = append(h.Behind, c)
		}
		if now.Compare(h.Final) < 0 {
			h.Final = now
		}
	}
	slices.Sort(h.Behind)
	return h, err
}

// History returns the actions after a position and up to a stamp: about limit of
// them, since those of one op are never parted. Up to a Horizon's Final they are
// the same on every node, for good; beyond it, others may yet come between them.
// The actions of a container that has been removed go with it.
func (f *Forest) History(after Position, through Stamp, limit int) (list []Action, err error) {
	limit = max(limit, 1)
	for _, c := range f.Containers() {
		more, err := from(f, c, func(t Tree) ([]Action, error) { return t.actions(c, after, through, limit) })
		if err != nil {
			return nil, err
		}
		list = append(list, more...)
		slices.SortStableFunc(list, func(a, b Action) int { return a.Position.Compare(b.Position) })
		if end := limit; len(list) >= end {
			for end < len(list) && list[end].Position == list[end-1].Position {
				end++
			}
			list, through = list[:end], list[end-1].Position.Stamp
		}
	}
	return list, nil
}

// Last returns the position after which History has the last count actions that
// match, of those up to a stamp. No replica is held during a call of match.
func (f *Forest) Last(count int, through Stamp, match func(Action) bool) (Position, error) {
	var tails []tail // in the order of their last actions
	push := func(t tail) (err error) {
		if len(t.actions) == 0 {
			t.page, err = from(f, t.in, func(tree Tree) (page, error) { return tree.page(t.in, t.previous) })
		}
		if len(t.actions) > 0 {
			i, _ := slices.BinarySearchFunc(tails, t, func(a, b tail) int { return a.last().Position.Compare(b.last().Position) })
			tails = slices.Insert(tails, i, t)
		}
		return err
	}
	for _, c := range f.Containers() {
		h, err := from(f, c, Tree.head)
		if err := errors.Join(err, push(tail{c, page{previous: h.lastPage}})); err != nil {
			return Position{}, err
		}
	}
	for counted := (Position{}); len(tails) > 0; {
		t := tails[len(tails)-1]
		if a := t.last(); a.Position.Stamp.Compare(through) <= 0 {
			if count <= 0 && a.Position != counted {
				return a.Position, nil
			} else if match(a) {
				count, counted = count-1, a.Position
			}
		}
		tails, t.actions = tails[:len(tails)-1], t.actions[:len(t.actions)-1]
		if err := push(t); err != nil {
			return Position{}, err
		}
	}
	return Position{}, nil
}

// tail is what is left of a container's history that is being read backwards.
type tail struct {
	in ident.Container
	page
}

func (t tail) last() Action { return t.actions[len(t.actions)-1] }
