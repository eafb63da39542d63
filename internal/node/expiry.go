package node

import (
	"context"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// expire removes the records that a container's retention lets go or, if keep is set, those
// that died longer ago than that. Unless it is thorough, it commits nothing while nothing is due.
func (n *ClusterNode) expire(ctx context.Context, id ident.Container, keep *time.Duration, thorough bool) (volume.Expired, error) {
	container, found := n.host.Epoch().Container(id)
	if !found {
		return volume.Expired{}, meta.ErrNotFound
	}
	retention, err := meta.ParseRetention(container.Policy.Retention)
	if err != nil {
		return volume.Expired{}, fmt.Errorf("container %d: %w", id, err)
	}
	return n.volume.Expire(ctx, id, volume.Expiry{
		Retention: retention, Keep: keep, Thorough: thorough,
		Census: func(ctx context.Context) (census meta.Census, _ error) {
			epoch, err := n.latestEpoch(ctx)
			if latest, _ := epoch.Container(id); err == nil && latest.Policy.Retention != container.Policy.Retention {
				err = fmt.Errorf("the retention of container %d has just been changed: try again", id)
			}
			if err == nil { // what comes back to one container may need the records of another
				err = n.checkStable(epoch)
			}
			for _, node := range epoch.Nodes {
				census.Members = append(census.Members, node.ID)
			}
			census.LastNode = epoch.LastNode
			return census, err
		},
	})
}
