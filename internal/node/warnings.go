package node

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication"
)

// maxListed is how many names a message gives before it only counts.
const maxListed = 3

func (n *ClusterNode) warnings(epoch hc.Epoch) []string {
	warnings := slices.Concat(n.clusterWarnings(epoch), n.chosenWarnings(), n.releaseWarnings(epoch), n.certificateWarnings())
	for _, node := range epoch.Nodes {
		if node.Leaving {
			warnings = append(warnings, fmt.Sprintf(
				"%s is leaving: fluidctl node remove %[1]s finishes that, and with --cancel calls it off.", node.Name))
		}
	}
	return warnings
}

// clusterWarnings are those about the votes and copies that the cluster lacks.
func (n *ClusterNode) clusterWarnings(epoch hc.Epoch) []string {
	warnings := append(n.quorumWarnings(epoch), n.failoverWarnings(epoch)...)
	stalled := func(node hc.Node) bool { return n.isUp(node.ID) && n.heard(node.ID).Content == replication.Stalled }
	if down := n.coresDown(epoch); len(down) > 0 && slices.ContainsFunc(epoch.Nodes, stalled) {
		warnings = append(warnings, fmt.Sprintf("there is content that no node in reach has, so the cluster cannot settle: "+
			"start the core nodes that are down (%s), or see fluidctl node remove --accept-loss.", listed(down)))
	}
	return warnings
}

func (n *ClusterNode) coresDown(epoch hc.Epoch) (names []string) {
	for _, node := range epoch.Nodes {
		if !node.Edge && !n.isUp(node.ID) {
			names = append(names, node.Name)
		}
	}
	return names
}

// headcount is how many voters a log should have, has, and has in reach.
type headcount struct{ wanted, voters, up int }

// quorumWarnings gives one warning for all the containers that are in one plight.
func (n *ClusterNode) quorumWarnings(epoch hc.Epoch) []string {
	var counts []headcount
	alike := map[headcount][]string{}
	for _, c := range n.followed(epoch) {
		voters := n.group(c.ID).Voters
		count := headcount{wantedVoters(c.Policy), len(voters), n.countUp(voters)}
		if count.warning("", "") == "" {
			continue
		}
		if alike[count] == nil {
			counts = append(counts, count)
		}
		alike[count] = append(alike[count], n.label(c))
	}
	warnings := []string{}
	for _, count := range counts {
		subject := listed(alike[count])
		if len(alike[count]) == len(epoch.Containers) {
			subject = "the cluster"
		}
		warnings = append(warnings, count.warning(subject, n.config.Consistency))
	}
	root := n.host.Root().Status().Voters
	if !n.quorate(root) && !slices.Equal(root, n.group(ident.Top).Voters) {
		warnings = append(warnings, fmt.Sprintf("the root quorum is out of reach, with %d of %d core nodes up: "+
			"nodes and containers cannot be added, moved or removed until %d are.", n.countUp(root), len(root), majority(len(root))))
	}
	return warnings
}

// warning speaks up if the subject has stopped, if one failure would stop it, or
// if it has too few voters.
func (h headcount) warning(subject string, mode control.Consistency) string {
	const remedy = "(see fluidctl invite)."
	switch need := majority(h.voters); {
	case h.voters == 0: // a joiner has yet to hear who votes
	case h.up < need && mode == control.Eventual:
		return fmt.Sprintf("no quorum is in reach for %s, with %d of %d voters up: changes made here wait until %d are.", subject, h.up, h.voters, need)
	case h.up < need:
		return fmt.Sprintf("no quorum is in reach for %s, with %d of %d voters up: calls on its files fail until %d are.", subject, h.up, h.voters, need)
	case h.up == need && h.up < h.voters:
		return fmt.Sprintf("one more failure would stop %s, with %d of %d voters up: bring back what is down.", subject, h.up, h.voters)
	case h.voters == 1:
		return fmt.Sprintf("one failure would stop %s, since one node has the only copy: add two core nodes %s", subject, remedy)
	case h.voters == 2:
		return fmt.Sprintf("one failure would stop %s, since two voters both have to be up: add a third core node %s", subject, remedy)
	case h.voters < h.wanted:
		return fmt.Sprintf("there are only %d of the %d voters that were asked for %s: add core nodes %s", h.voters, h.wanted, subject, remedy)
	}
	return ""
}

func (n *ClusterNode) isUp(id ident.Node) bool { return n.mesh.Link(id).Up }

func (n *ClusterNode) countUp(nodes []ident.Node) (up int) {
	for _, id := range nodes {
		if n.isUp(id) {
			up++
		}
	}
	return up
}

// quorate reports whether asking some voters is worth a try.
func (n *ClusterNode) quorate(voters []ident.Node) bool {
	return len(voters) == 0 || n.countUp(voters) >= majority(len(voters))
}

func majority(voters int) int { return voters/2 + 1 }

func listed(names []string) string {
	if more := len(names) - maxListed; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:maxListed], ", "), more)
	}
	return strings.Join(names, ", ")
}
