package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/control"
)

// check demands what is promised of a cluster that has healed and is at rest.
// Then it removes what the round before has left, for collections to find.
func (c *campaign) check(w *shift) {
	c.rest()
	dice := c.dice("audit")
	for _, load := range w.loads {
		if a, ok := load.(auditor); ok {
			n := c.seats[dice.IntN(coreSeats)].node.Load()
			c.insist("a program finds its files sound on "+n.name, func() error { return a.audit(n) })
			c.commit(n)
		}
	}
	shown := c.agreedTree()
	faults := []error{c.judgeTheRest(shown)}
	for _, load := range w.loads {
		faults = append(faults, load.judge(shown))
	}
	c.demand(errors.Join(faults...))
	c.fsck()
	c.checkLevels()

	n := c.seats[dice.IntN(allSeats)].node.Load()
	for _, container := range campaignContainers {
		old := roundDir(container, c.rounds-1)
		c.insist(old+" is removed", func() error {
			_, err := c.clerk.do(Errand{Verb: verbRemoveAll, Path: n.path(old)})
			return err
		})
	}
	c.commit(n)
	c.previous = shown
}

// onAll runs f for each node, all at once.
func (c *campaign) onAll(f func(*node)) {
	var group sync.WaitGroup
	for _, s := range c.seats {
		c.spawn(&group, func() { f(s.node.Load()) })
	}
	c.await(&group)
}

// rest waits until all work has committed, and the cluster has settled.
func (c *campaign) rest() {
	c.onAll(func(n *node) {
		c.demand(n.alive())
		c.commit(n)
	})
	c.onAll(func(n *node) {
		c.insist(n.name+" says that all is well", func() error {
			s := n.status()
			down := slices.ContainsFunc(s.Nodes, func(m control.Member) bool { return !m.Up })
			waiting := s.OnlyHere.Ops + s.Shared.Ops + s.Carried.Ops
			if !s.Settled || down || len(s.Nodes) != allSeats || waiting > 0 || len(s.BelowPolicy) > 0 {
				return fmt.Errorf("settled: %v; %d nodes, some down: %v; %d ops wait; %+v %q", s.Settled, len(s.Nodes), down, waiting, s.BelowPolicy, s.Warnings)
			}
			return nil
		})
	})
}

// agreedTree reads everything on every node. A strong mount has to show the same
// at the first look that succeeds, and an edge in the end.
func (c *campaign) agreedTree() (first tree) {
	look := func(n *node, contents bool) (tree, error) {
		outcome, err := c.clerk.do(Errand{Verb: verbSurvey, Path: n.mount, Contents: contents})
		if err != nil && !errors.Is(err, syscall.ETIMEDOUT) && !c.isEdge(n) {
			err = broken("%s: %w", n.name, err)
		}
		return outcome.Tree, err
	}
	witness := c.seats[c.rounds%coreSeats].node.Load()
	c.insist(witness.name+" reads everything", func() (err error) {
		first, err = look(witness, true)
		return err
	})
	c.onAll(func(n *node) {
		c.insist(n.name+" shows the same as "+witness.name, func() error {
			shown, err := look(n, false)
			if err != nil {
				return err
			}
			if err = first.differences(shown); err != nil && !c.isEdge(n) {
				return violation{err}
			}
			return err
		})
	})
	return first
}

func (c *campaign) isEdge(n *node) bool {
	return slices.ContainsFunc(c.seats[coreSeats:], func(s *seat) bool { return s.node.Load() == n })
}

func (t tree) differences(other tree) error {
	var faults []error
	both := maps.Clone(t)
	maps.Copy(both, other)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		if a, b := t[name].Likeness, other[name].Likeness; a != b && len(faults) < 10 {
			faults = append(faults, fmt.Errorf("%s is %q, and not %q", name, b, a))
		}
	}
	return errors.Join(faults...)
}

// within returns what a round has made.
func (t tree) within(round int) tree {
	part := tree{}
	for name, entry := range t {
		if slices.ContainsFunc(campaignContainers, func(container string) bool { return strings.HasPrefix(name+"/", roundDir(container, round)+"/") }) {
			part[name] = entry
		}
	}
	return part
}

// judgeTheRest demands that what the last round left is unchanged, and that nothing else has appeared.
func (c *campaign) judgeTheRest(shown tree) error {
	old, fresh := shown.within(c.rounds-1), shown.within(c.rounds)
	faults := []error{c.previous.within(c.rounds - 1).differences(old)}
	for name := range shown {
		if old[name].Likeness == "" && fresh[name].Likeness == "" && !slices.Contains(campaignContainers, name) {
			faults = append(faults, fmt.Errorf("%s should not exist", name))
		}
	}
	return errors.Join(faults...)
}

// fsck has to be clean on every node, since each has metadata of its own. It may
// be the first to find a flipped bit, which the node then mends.
func (c *campaign) fsck() {
	c.onAll(func(n *node) {
		c.insist("fsck is clean on "+n.name, func() error {
			stdout, err := c.ctl(n, "fsck", "--json")
			var checked control.Checked
			if json.Unmarshal([]byte(stdout), &checked) == nil && checked.Lost+checked.BadMetadata > 0 {
				return violation{err}
			}
			return err
		})
	})
}
