package integration

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

// The faults in this file are an operator's commands. Others may hinder them, so
// the operator tries again, as the errors say to.

// operate runs fluidctl on one core node after another, until it succeeds.
func (c *campaign) operate(f fault, args func(*node) []string) (stdout string) {
	turn := f.choice
	c.insist(fmt.Sprint("a command succeeds for ", f), func() (err error) {
		for turn++; slices.Contains(f.seats, turn%coreSeats); {
			turn++
		}
		n := c.seats[turn%coreSeats].node.Load()
		stdout, err = c.ctl(n, args(n)...)
		return err
	})
	return stdout
}

func (c *campaign) ctl(n *node, args ...string) (string, error) {
	stdout, stderr, err := n.tryCtl(args...)
	if err != nil {
		return stdout, fmt.Errorf("fluidctl %q on %s: %w: %s%s", args, n.name, err, stdout, stderr)
	}
	c.journal.Printf("%s: fluidctl %q %s", n.name, args, stderr)
	return stdout, nil
}

func (c *campaign) move(f fault) {
	container := campaignContainers[f.choice%len(campaignContainers)]
	to := [][]string{
		{"--site", campaignSites[0], "--voters", "3"}, {"--site", campaignSites[1], "--voters", "3"}, {"--site", campaignSites[2], "--voters", "3"},
		{"--follow", "--voters", "3"}, {"--spread", "--voters", "3"}, {"--spread", "--voters", "5"},
	}[f.choice/len(campaignContainers)%6]
	c.operate(f, func(n *node) []string { return append([]string{"container", "move", n.path(container)}, to...) })
}

// recode chooses among policies under which no write commits with a single copy.
func (c *campaign) recode(f fault) {
	policy := []string{"--erasure=2+1", "--copies=3", "--on-voters"}[f.choice%3]
	container := campaignContainers[1+f.choice/3%2]
	c.operate(f, func(n *node) []string { return []string{"container", "set", n.path(container), policy} })
}

func (c *campaign) collect(f fault) {
	c.operate(f, func(*node) []string { return []string{"gc", "--keep", "0s"} })
}

// replace removes a node that is at work, so nothing that it has acknowledged may be lost.
func (c *campaign) replace(s *seat, f fault) {
	s.process.Lock()
	defer s.process.Unlock()
	old, successor := s.node.Load(), c.recruit(s, f)
	s.life.Add(1)
	c.expel(f, old)
	c.insist(old.name+" exits", func() error {
		if !old.daemon.hasExited() {
			return errors.New("it is running")
		}
		return nil
	})
	if status := old.wait(); status != 1 || !strings.Contains(old.log(), "this node has been removed") {
		c.demand(broken("%s exited with status %d, and not as one that was removed", old.name, status))
	}
	c.demand(os.RemoveAll(old.data))
	s.node.Store(successor)
	s.life.Add(1)
}

// lose destroys a node and its disk. Only what has committed outlives that,
// so it comes after fluidctl sync.
func (c *campaign) lose(s *seat, f fault) {
	s.process.Lock()
	defer s.process.Unlock()
	s.work.Lock()
	defer s.work.Unlock()
	old := s.node.Load()
	c.commit(old)
	c.demand(old.alive())
	old.kill()
	c.journal.Print("FAULT: ", old.name, " is lost")
	c.demand(os.RemoveAll(old.data))
	s.node.Store(c.recruit(s, f))
	c.expel(f, old, "--accept-loss") // nobody can know that its leases were not in use
}

// commit waits until all that a node has accepted is committed.
func (c *campaign) commit(n *node) {
	c.insist(n.name+" has committed its work", func() error {
		_, err := c.ctl(n, "sync") // a conflict fails it once
		return err
	})
}

// recruit starts a new node for a seat.
func (c *campaign) recruit(s *seat, f fault) *node {
	n := c.newNode(s)
	c.journal.Printf("FAULT: %s is to have seat %d", n.name, s.number)
	c.insist(n.name+" has joined", func() error {
		token := c.operate(f, func(*node) []string { return []string{"invite"} })
		return n.tryStart("--join", strings.TrimSpace(token))
	})
	return n
}

// expel removes a node. A command that fails may have done so all the same.
func (c *campaign) expel(f fault, old *node, flags ...string) {
	turn := f.choice
	c.insist(old.name+" is removed", func() error {
		turn++
		_, err := c.ctl(c.seats[turn%coreSeats].node.Load(), append([]string{"node", "remove", old.name}, flags...)...)
		if err != nil && strings.Contains(err.Error(), "has no node named") {
			return nil
		}
		return err
	})
}
