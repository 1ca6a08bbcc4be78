package server

import "context"

func (s *Server) setUpCluster(context.Context) error {
	if s.Cluster == nil {
		return nil
	}
	s.AddCheck("primary database", s.Cluster.CheckDatabase)
	s.AddCheck("bucket", s.Cluster.CheckBucket)
	s.Go(s.Cluster.KeepTidy)
	return s.Cluster.ClaimCache()
}
