package node

import (
	"fmt"
	"time"
)

// ExpiryNotice is how long before the end of its certificates a node speaks of it.
// Renewal is long overdue by then.
const ExpiryNotice = 30 * 24 * time.Hour

// storeCertificates follows a renewal. It leaves the reserve alone: the old ones
// will do for the next start.
func (n *ClusterNode) storeCertificates() error {
	n.identifying.Lock()
	defer n.identifying.Unlock()
	n.who.Credentials = n.credentials.Marshal()
	return n.who.write(n.config.Disk)
}

// certificateWarnings are only for a node with clients, since nobody else is kept out.
func (n *ClusterNode) certificateWarnings() []string {
	expires := n.credentials.Expires()
	if n.config.APIAddr == "" || time.Until(expires) > ExpiryNotice {
		return nil
	}
	return []string{fmt.Sprintf("clients of the API refuse this node's certificate from %s: let it reach a core node, which renews it, and check the clocks with fluidctl doctor.",
		expires.Format(time.DateOnly))}
}
