package node

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Status describes the cluster from what this node already knows.
func (n *ClusterNode) Status() (control.Status, error) {
	epoch := n.host.Epoch()
	s, own, err := n.status(n.holdsAll(epoch))
	if err != nil {
		return s, err
	}
	s.Epoch, s.Settled = epoch.Number, true
	s.Behind, s.Connection = n.connection(epoch)
	s.RootLeader, s.CertificatesExpire = nameOf(epoch, n.host.Root().Status().Leader), n.credentials.Expires()
	spares, delegates := epoch.Spares(), n.host.Delegates()
	for _, node := range epoch.Nodes {
		m := n.describeNode(node, epoch.Number)
		m.Spare, m.Delegate = slices.Contains(spares, node.ID), delegates[node.Site] == node.ID
		s.Nodes = append(s.Nodes, m)
		// Edges hear from each other too seldom to judge.
		unjudged := !m.Up || node.Edge && n.credentials.Edge() && node.ID != n.id
		s.Settled = s.Settled && (m.Settled || unjudged) && !m.Leaving
	}
	for _, q := range epoch.Subquorums {
		described := control.Subquorum{ID: uint64(q.ID), Voters: namesOf(epoch, q.Voters)}
		if q.Placement.Inside {
			described.Site = q.Placement.Site
		}
		s.Subquorums = append(s.Subquorums, described)
	}
	for _, change := range n.host.History() {
		s.Epochs = append(s.Epochs, control.Epoch{Number: change.Epoch, Time: change.Time.UTC(), Reason: change.Reason})
	}
	s.Containers, s.BelowPolicy = n.describeContainers(epoch), n.deficits(epoch)
	s.Warnings = append([]string{}, slices.Concat(n.warnings(epoch), own.warnings(), s.Warnings, n.collectionWarnings(epoch))...)
	s.Health = healthOf(s, own)
	return s, nil
}

func (n *ClusterNode) describeNode(node hc.Node, epoch uint64) control.Member {
	m := control.Member{Name: node.Name, Site: node.Site, Address: node.Addr, Edge: node.Edge, Leaving: node.Leaving}
	r := n.heard(node.ID)
	if node.ID == n.id {
		m.Address = n.config.Addr // which the epoch may have yet to learn
		r = n.observe()
	}
	m = describeLink(m, n.mesh.Link(node.ID))
	if m.API = r.API; !m.Up {
		return m
	}
	m.Settled, m.Uncommitted = r.Epoch == epoch && r.Settled && r.Content == replication.KeepingUp, r.Backlog
	return m
}

// Containers lists the containers, from what this node already knows.
func (n *ClusterNode) Containers() ([]control.Container, error) {
	return n.describeContainers(n.host.Epoch()), nil
}

func (n *ClusterNode) describeContainers(epoch hc.Epoch) (list []control.Container) {
	for _, c := range epoch.Containers {
		group := n.group(c.ID)
		list = append(list, control.Container{
			ID: uint64(c.ID), Path: control.Path(n.containerPath(c)), Subquorum: uint64(c.Subquorum),
			Leader: nameOf(epoch, group.Leader), Voters: namesOf(epoch, group.Voters), State: n.state(epoch, c, group),
			Policy: control.Policy{
				Site: c.Policy.Site, Follow: c.Policy.Follow, Voters: wantedVoters(c.Policy), AutoFailover: c.Policy.AutoFailover,
				Durability: describeDurability(c.Policy.Durability), Retention: c.Policy.Retention,
			},
			Sites:    c.Keepers,
			Failover: describeFailover(epoch, c.Failover),
		})
	}
	return list
}

func (n *ClusterNode) state(epoch hc.Epoch, c hc.Container, group hc.GroupStatus) control.State {
	subquorum, _ := epoch.Subquorum(c.Subquorum)
	switch job, _ := n.nextChore(epoch, c); {
	case !n.follows(c.ID):
		return control.NotFollowed
	case c.Failover.Phase != hc.Running:
		return control.FailingOver
	case !n.quorate(group.Voters):
		return control.Unavailable
	case c.Unstable():
		return control.Unstable
	case job == graft:
		return control.Creating
	case job != nothing:
		return control.Removing
	case group.Generation < c.Generation || !slices.Equal(group.Voters, subquorum.Voters):
		return control.Moving
	}
	return control.Ready
}

func wantedVoters(p hc.Policy) int { return cmp.Or(int(p.Voters), defaultVoters) }

// containerPath returns where a container is or, until it is grafted, where it
// is to be. It is empty if this node has yet to learn that.
func (n *ClusterNode) containerPath(c hc.Container) string {
	charter, err := meta.DecodeGenesis(c.Genesis)
	if err != nil {
		return ""
	}
	at, err := n.forest.GraftOf(c.ID)
	if err != nil {
		at = meta.Link{Dir: charter.Dir, Name: charter.Name}
	}
	path, _ := n.forest.Path(at.Dir, at.Name)
	return path
}

// label names a container in a message.
func (n *ClusterNode) label(c hc.Container) string {
	if path := n.containerPath(c); path != "" {
		return fmt.Sprintf("%q", path)
	}
	return fmt.Sprint("container ", c.ID)
}

// nameOf is empty for a node that the epoch does not have.
func nameOf(epoch hc.Epoch, id ident.Node) string {
	node, _ := epoch.Node(id)
	return node.Name
}

func namesOf(epoch hc.Epoch, ids []ident.Node) []string {
	names := []string{}
	for _, id := range ids {
		if name := nameOf(epoch, id); name != "" {
			names = append(names, name)
		}
	}
	return names
}

func (n *ClusterNode) holdsAll(epoch hc.Epoch) bool {
	elsewhere := func(c hc.Container) bool { return !slices.Contains(n.group(c.ID).Voters, n.id) }
	return !slices.ContainsFunc(epoch.Containers, elsewhere) && n.blobs.Standing() == replication.KeepingUp
}
