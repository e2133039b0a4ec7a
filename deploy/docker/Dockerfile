# One image for the master, the workers and the submitter. image.py supplies the context.
# Nothing is installed, so the build needs no network beyond its base.
# A base of the user's own brings both Java and Python, and stands for both of these images.
ARG JAVA=eclipse-temurin:21-jre
ARG BASE=python:3.12-slim

FROM ${JAVA} AS java
LABEL forklab.image=stage
# Makes the folder where it is missing, so that there is always one to copy.
WORKDIR /opt/java

FROM ${BASE}
ARG RECIPE
LABEL forklab.image=${RECIPE}
COPY --from=java /opt/java /opt/java
USER 0
# Hadoop refuses a user without a name. A volume mounted on /work takes that folder's owner.
RUN echo 'forklab:x:10001:10001::/work:/bin/false' >> /etc/passwd && mkdir -p /work && chown 10001:10001 /work
COPY opt /opt
ENV PATH=${PATH}:/opt/java/openjdk/bin
USER 10001:10001
