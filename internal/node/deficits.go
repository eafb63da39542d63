package node

import (
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication"
)

// deficits says what is below policy, by what the nodes last said of themselves.
func (n *ClusterNode) deficits(epoch hc.Epoch) []control.Deficit {
	reports := map[ident.Node]report{}
	for _, node := range epoch.Nodes {
		reports[node.ID] = n.heard(node.ID)
	}
	reports[n.id] = n.observe()
	list := []control.Deficit{}
	for _, c := range n.followed(epoch) {
		add := func(cause control.Cause, node ident.Node, bytes int64) {
			list = append(list, control.Deficit{Container: control.Path(n.containerPath(c)), Cause: cause, Node: nameOf(epoch, node), Bytes: bytes})
		}
		members := n.members(c.ID)
		if lacksSites(members) {
			add(control.TooFewSites, 0, 0)
		}
		for _, node := range members.Holders {
			if !n.isUp(node) {
				add(control.NodeDown, node, 0)
			} else if cause, bytes := causeOf(reports[node].arrearsIn(c.ID)); cause != "" {
				add(cause, node, bytes)
			}
		}
	}
	return list
}

// causeOf is empty for a node that owes nothing. A loss shows whatever else the node is busy with.
func causeOf(a replication.Arrears) (_ control.Cause, bytes int64) {
	switch {
	case a.Lost:
		return control.ContentLost, 0
	case a.Standing == replication.Behind:
		return control.Rebuilding, a.Bytes
	case a.Standing == replication.Stalled:
		return control.Waiting, 0
	}
	return "", 0
}

func lacksSites(m replication.Members) bool {
	return slices.ContainsFunc(m.Layout.Sites, func(site []ident.Node) bool { return len(site) == 0 })
}

// arrearsIn goes by the node's standing as a whole for a container that there was no room to tell of.
func (r report) arrearsIn(id ident.Container) replication.Arrears {
	i := slices.IndexFunc(r.Arrears, func(a replication.Arrears) bool { return a.Container >= id })
	switch {
	case i >= 0 && r.Arrears[i].Container == id:
		return r.Arrears[i]
	case i < 0 && len(r.Arrears) == maxReportedArrears:
		return replication.Arrears{Standing: r.Content}
	}
	return replication.Arrears{Standing: replication.KeepingUp}
}
