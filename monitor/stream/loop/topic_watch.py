"""Makes the daemon's topics, and reports what is wrong with them."""

from collections.abc import Iterator

from monitor.problems import Problems
from monitor.stream import topic_checks
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Denied


class TopicWatch:
    """Owns the problems that concern topics."""

    def __init__(self, cluster: Cluster, topics: Topics, problems: Problems) -> None:
        self._cluster, self._topics, self._problems = cluster, topics, problems
        self._is_checked = False
        self.optional: list[str] = []  # Those of the live and marks topics that can be used.

    def prepare(self) -> None:
        """Raises `Denied` for a harmful setting."""
        cluster, topics = self._cluster, self._topics
        missing = [topic for topic in topics.readings if not cluster.partitions(topic)]
        topics.create(cluster)
        self.optional = list(self._optional())
        for topic in missing:
            self._report_empty(topic, "did not exist and had to be created", always=True)
        if not self._is_checked:
            warnings = topic_checks.check_own_topics(cluster, topics)
            if topics.marks in self.optional:
                warnings += topic_checks.check_marks_topic(cluster, topics.marks)
            for warning in warnings:
                self._problems.report(warning, warning)
            for topic in topic_checks.input_facts(cluster, topics.readings).compacted:
                self._problems.report(f"compacted {topic}", topic_checks.compaction_warning(topic))
            for topic in set(topics.readings) - set(missing):
                if topic_checks.is_empty(cluster, topic):
                    self._report_empty(topic, "has never had a message", always=False)
            self._is_checked = True

    def look_again(self) -> None:
        """An input that has had a message is evidently the right one."""
        for topic in self._topics.readings:
            key = f"empty {topic}"
            if key in self._problems and not topic_checks.is_empty(self._cluster, topic):
                self._problems.clear(key)

    def _optional(self) -> Iterator[str]:
        """Batches are judged without these, so an upgrade needs no new permission."""
        topics = self._topics
        for topic, create, without in (
            (topics.live, topics.create_live, "the page cannot draw running batches"),
            (topics.marks, topics.create_marks, "marks have no effect"),
        ):
            try:
                create(self._cluster)
            except Denied as error:
                self._problems.report(f"without {topic}", f"{without}: {error}; then restart")
            else:
                self._problems.clear(f"without {topic}")
                yield topic

    def _report_empty(self, topic: str, what: str, always: bool) -> None:
        topics = self._topics
        near = topic_checks.near_names(self._cluster, topic, [*topics.own, *topics.readings])
        if always or near:
            text = f"the input topic {topic} {what}; check --topic or --prefix{near}"
            self._problems.report(f"empty {topic}", text)
